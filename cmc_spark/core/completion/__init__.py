"""Ways to complete the matrix from its training entries."""
