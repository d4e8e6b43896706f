"""Before a study: the time and memory of a run, and the power of a test."""
