"""The network-based statistic."""
