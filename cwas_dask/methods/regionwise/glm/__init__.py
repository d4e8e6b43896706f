"""The multiresolution GLM-connectome."""
