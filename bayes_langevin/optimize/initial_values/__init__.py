"""Initial values from the data alone, whatever the units."""
