"""What stands behind `Langevin`: the likelihood as an observed variable of a PyMC model."""
