"""Saved results, and writing files so that nothing is lost."""
