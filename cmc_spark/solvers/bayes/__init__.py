"""value = row bias + column bias + row factors . column factors + noise, by variational Bayes.

Lim and Teh (2007); Ilin and Raiko (2010). Values are standardised. An id's coordinates are its
factors and, last, its bias.
"""
