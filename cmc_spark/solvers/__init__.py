"""Step 2 of the method: models of the ratings, and of who rates what, from the training part."""
