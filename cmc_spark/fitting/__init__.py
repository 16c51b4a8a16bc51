"""A whole fit over blocks, wherever they lie. `algorithm.py` runs the four steps."""
