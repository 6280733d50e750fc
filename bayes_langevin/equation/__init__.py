"""Formulas and model files to a `Model`, and its simulation. Knows no likelihood."""
