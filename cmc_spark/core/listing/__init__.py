"""Top-k lists wherever the tables lie: what is asked, and how the lists are calibrated."""
