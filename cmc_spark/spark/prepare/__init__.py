"""From the caller's DataFrames to checked, indexed blocks."""
