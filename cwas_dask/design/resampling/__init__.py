"""Permutations and sign flips, and the check for unequal noise that chooses between them."""
