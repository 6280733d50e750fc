"""The true transition density of a one-dimensional equation. See docs/methods/fokker-planck.md.

`lamperti` gives the coordinate, and `schemes` the matrix of a step on a grid.
`grids` lays out the grids and puts the data on them; `uneven_steps` and `short_time` do so for
steps of many lengths, and `periodic` for an angle. `likelihood` sums over the data and verifies
the resolution, and `transitions` gives the density and the residual of each single step.
"""

from bayes_langevin.likelihoods.fokker_planck.likelihood import FokkerPlanck as FokkerPlanck
