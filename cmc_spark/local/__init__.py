"""The model in one process. `complete` and `load` call it, and Spark calls it on batches."""
