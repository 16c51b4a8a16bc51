"""Intervals for given pairs, for all missing cells, and for each user's best."""
