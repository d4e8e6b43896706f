"""Multi-scale network regression."""
