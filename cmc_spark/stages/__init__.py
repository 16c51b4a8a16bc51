"""The DataFrame steps that spread `core` over a cluster."""
