"""Corrections for testing many nodes."""
