"""A cohort and a design brought together, and what every method declares."""
