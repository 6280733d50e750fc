"""Steps that depend on a hidden Markov chain. See docs/methods/hidden-markov.md.

| module | gives |
|---|---|
| `chain`, `grid` | the states and their transition matrices: of regimes, and of one hidden variable
| | `convergence` | the grid on which L stands still | | `first_regime` | what the first reading of
a trajectory says of its first regime | | `emission` | the density of a step in each state | |
`filter`, `loops` | the sum over the chain's paths, and its gradient | | `guesses`, `improvement`,
`degeneracy`, `initial_values` | the way to the maximum | | `holding` | draws of the steps, and the
error of holding the state over each | | `likelihood` | all that behind the contract |
"""

from bayes_langevin.likelihoods.hidden_markov.likelihood import HiddenMarkov as HiddenMarkov
