"""Nodes, their neighbours and their place in a volume, mesh or atlas."""
