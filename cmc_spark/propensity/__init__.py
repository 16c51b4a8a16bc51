"""Step 3 of the method: the probability that a cell is observed, and the weights it gives."""
