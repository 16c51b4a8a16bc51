"""Measuring intervals, with or without true ratings."""
