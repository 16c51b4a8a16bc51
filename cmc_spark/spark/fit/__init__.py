"""The steps of a fit that Spark itself runs."""
