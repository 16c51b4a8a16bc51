"""Step 4 of the method: scores, their weighted quantile, and the intervals that it gives."""
