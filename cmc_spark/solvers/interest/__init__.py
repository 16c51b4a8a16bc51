"""Who rates what: factors of the training mask, which know nothing of the ratings' values."""
