"""Intervals for given pairs and for all missing cells."""
