"""Files to tables of cells, and cells to numbers and dates."""
