"""A saved model in one process, on pandas and without Spark."""
