"""From predictions to intervals: scores, scales, groups and the calibration curve."""
