"""Spark plumbing that knows nothing of the method: caches, transport and column checks."""

from cmc_spark.spark.engine.workers import freeze_imports_between_tasks

# A worker imports this package with its first task of ours.
freeze_imports_between_tasks()
