"""From a model and a series to a `Fit`; fits in windows, and in bins (the paper's section V)."""
