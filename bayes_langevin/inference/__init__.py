"""The maximum, the PyMC model and the posterior; non-parametric and rolling estimates."""
