"""The options of a fit and of scoring, and what each kind of fit offers."""
