"""Top-k lists, and the calibration of their intervals."""
