"""Estimates in bins (the paper's section V), and curves fitted to them."""
