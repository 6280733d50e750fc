"""A model to a series."""
