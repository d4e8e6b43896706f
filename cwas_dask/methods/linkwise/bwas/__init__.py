"""Brain-wide association of every link."""
