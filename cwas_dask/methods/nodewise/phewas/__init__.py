"""sKPCR of many phenotypes."""
