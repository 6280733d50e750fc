"""The kinds of file, each opened as a `Table`."""
