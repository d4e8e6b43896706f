"""Phenotypes, covariates and permutations."""
