"""Reading ratings, writing results, and the saved-model format."""
