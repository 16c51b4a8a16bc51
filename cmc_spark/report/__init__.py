"""A summary for people: a few lines of text, or an HTML page."""
