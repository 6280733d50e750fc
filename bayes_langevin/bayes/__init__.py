"""The Bayesian side: posteriors by NUTS, models and variables for PyMC, and groups for ArviZ.

- `bl.sample` is in `sampling`. It draws with `nuts` in the `coordinates` of a fit.
- `Fit.pymc_model` is in `pymc_model`, and ArviZ's further groups are in `predictive`.
- `bl.Langevin` is in `langevin`, and rests on `variable/`.
- `bl.hierarchical_model` is in `population`. It rests on `first_readings` and `empirical_bayes`.
"""
