"""What the calibration entries say of the intervals: estimates, warnings and the summary."""
