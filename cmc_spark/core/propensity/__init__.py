"""Models of the probability that a cell is observed."""
