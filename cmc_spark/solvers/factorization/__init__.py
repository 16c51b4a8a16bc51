"""Penalised low-rank regression, which ALS and the one-bit propensity share."""
