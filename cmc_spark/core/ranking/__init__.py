"""The k best candidates of each query, and the calibration entries that would be among them."""
