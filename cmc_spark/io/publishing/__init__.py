"""Writing a run's results, whole or not at all."""
