"""Spark plumbing that knows nothing of the method: caches, transport and column checks."""
