"""The true transition density of a one-dimensional equation. See docs/fokker-planck.md."""

from bayes_langevin.likelihoods.fokker_planck.likelihood import FokkerPlanck as FokkerPlanck
