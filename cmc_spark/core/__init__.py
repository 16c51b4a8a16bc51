"""The mathematics, on NumPy arrays. Nothing here imports Spark.

The *rows* are spread over blocks, and the *columns* are the other side. The rows are the longer of
users and items, or the users where both are long.
"""
