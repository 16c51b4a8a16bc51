"""Top-k lists: the ranking of one batch, and the calibration of the listed cells."""
