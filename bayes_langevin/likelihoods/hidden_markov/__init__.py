"""Steps that depend on a hidden Markov chain. See docs/hidden-markov.md.

The chain's states are the regimes, or the nodes of a `grid` for one hidden variable. `chain` gives
their transition matrices, and `emission` the density of a step in each state. `filter` sums over
the chain's paths with the loops in `loops`. `initial_values` finds a start, `holding` simulates
what holding the state over a step leaves out, and `likelihood` puts these behind the contract.
"""

from bayes_langevin.likelihoods.hidden_markov.likelihood import HiddenMarkov as HiddenMarkov
