"""Slices, ν(R), profiles and regions, and their comparison with the posterior."""
