"""The mathematics, on NumPy arrays. Nothing here imports Spark.

The *rows* are the longer side of the matrix, users or items, and are spread over blocks. The
*columns* are the shorter side, which every task sees whole.
"""
