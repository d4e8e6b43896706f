"""The files people bring."""
