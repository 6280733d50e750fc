"""The checks that `bl.check` lists, a file for each."""
