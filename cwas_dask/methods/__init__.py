"""A module per published method."""
