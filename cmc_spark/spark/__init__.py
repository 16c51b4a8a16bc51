"""The DataFrame steps that spread a fit, and the local model's operations, over a cluster."""
