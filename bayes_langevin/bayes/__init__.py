"""The PyMC side: the model, the sampler and ArviZ's groups."""
