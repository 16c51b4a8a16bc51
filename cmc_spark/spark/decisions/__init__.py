"""Totals, sure picks and odd ratings, on a cluster."""
