"""Runs a PyTensor graph. Knows no model."""
