"""Evaluating a model on true ratings that it did not see."""
