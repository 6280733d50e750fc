"""`best_start`, for the initial point of a PyMC variable."""

from bayes_langevin.optimize.initial_values.candidates import best_start as best_start
