"""Blocks of entries, their counts, and the split into training and calibration."""
