"""Reading tables of ratings as people have them."""
