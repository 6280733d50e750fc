"""Readings with noise, by a Gaussian filter. See docs/methods/kalman.md."""

from bayes_langevin.likelihoods.kalman.likelihood import Kalman as Kalman
