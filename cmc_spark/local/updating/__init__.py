"""Changing a model without a refit: further users, and each period's ratings."""
