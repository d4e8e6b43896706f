"""What the region-level methods share: parcels, tests of edges and their tables."""
