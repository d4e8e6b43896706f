"""Combining the results of independent sites."""
