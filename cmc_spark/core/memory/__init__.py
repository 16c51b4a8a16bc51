"""A model whose tables one process holds."""
