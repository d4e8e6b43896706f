"""Maps, tables and provenance from a result."""
