"""Answers about many cells at once, all from the one calibration."""
