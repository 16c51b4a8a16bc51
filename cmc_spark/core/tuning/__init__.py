"""Choosing rank, regularisation, biases and loss on an inner split of the training entries."""
