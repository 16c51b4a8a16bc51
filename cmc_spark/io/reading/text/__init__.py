"""Delimited text: detected on a bounded sample, then parsed on the executors."""
