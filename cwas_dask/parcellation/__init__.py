"""Parcels, from an atlas or from the data."""
