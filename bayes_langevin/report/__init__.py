"""A result as one document, for the terminal and the page, with its plots."""
