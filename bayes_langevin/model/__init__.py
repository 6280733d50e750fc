"""Formulas and model files to a `Model`. Knows no likelihood."""
