"""Text to a `Table`."""
