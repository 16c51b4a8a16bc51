"""What is learned from the training entries, and how the calibration entries are scored."""
