"""The likelihood of a jump diffusion, and the verification of its length and of its grid.

A long series with an even step is reduced to weights on a grid of states and steps. The
log-density is smooth in the state and in asinh of the step's z-score, which is fine where the
diffusion gives way to the jumps, and coarse in the far tails. Between the nodes it is a quintic.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayes_langevin._types import Array, Arrays, Bins, Tensor
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.pairs import ORDER
from bayes_langevin.likelihoods import compiled
from bayes_langevin.likelihoods.base import (
    JUMPED,
    InitialValues,
    Likelihood,
    Problem,
    States,
    Statistics,
    all_transitions,
    finite_or_impossible,
    unverified,
)
from bayes_langevin.likelihoods.jumps.initial_values import JumpInitialValues
from bayes_langevin.likelihoods.jumps.mixture import (
    FACTORIAL,
    Mixture,
    count_terms,
    factorials,
    log_densities,
)
from bayes_langevin.likelihoods.refinement import refine
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.fixed_points import curves

TOLERANCE = 0.01
"""In L, between the estimate and the points around it, against the next finer grid."""

_NEGLIGIBLE = 1e-3  # in L, for the terms that the sum leaves out
_TERMS = (4, 6, 9, 13, 20, 30, 45)  # each length is compiled anew, so there are few
_FEW = 20_000  # transitions, up to which the grid would hardly have fewer nodes
_FINEST = 2  # level of the grid, beyond which the sum is per sample
_PER_SAMPLE = -1
_OFFSET_PER_STEP = 1e-7  # a constant in L, which no estimate feels, adds up over a long series

_STATES = 16  # nodes along x, at level 0
_SPACING = 0.05  # in asinh(z), at level 0: 0.2 standard deviations where jumps take over
_REACH = 12.0  # in asinh(z), which is 80,000 standard deviations
_MANY_DECADES = 10  # a positive series that spans this factor gets nodes even in log x
_DENOMINATORS = 1 / (np.subtract.outer(range(ORDER), range(ORDER)) + np.eye(ORDER)).prod(axis=1)


type Weighted = tuple[Transitions, Array]
"""Steps, and the weights with which they stand for a series."""


@dataclass(frozen=True, eq=False)
class _Grids:
    """The series at each level. One pass gives the finest grid, and that gives the others."""

    equation: Equation
    data: Recording
    theta: Array

    @cached_property
    def _finest(self) -> Weighted:
        return _weighted_steps(self.equation, self.data, self.theta, _FINEST)

    def rows(self, level: int) -> dict[str, Array]:
        if level == _PER_SAMPLE:
            cause = "The steps of this model with jumps cannot be put on a grid"
            steps = all_transitions(self.data, cause)
            weight = np.ones(len(steps))
        elif level == _FINEST:
            steps, weight = self._finest
        else:
            steps, weight = _weighted_steps(
                self.equation, self.data, self.theta, level, self._finest
            )
        columns = {"x": steps.x[:, 0], "dx": steps.dx[:, 0], "t": steps.t, "tau": steps.tau}
        columns |= compiled.driver_arrays(self.equation, steps)
        return columns | {"weight": weight, "level": np.array(level)}

    def finer_than(self, level: int) -> Iterator[dict[str, Array]]:
        """The rows of each finer grid in turn, and at last those of every transition."""
        if level != _PER_SAMPLE:
            yield from map(self.rows, [*range(level + 1, _FINEST + 1), _PER_SAMPLE])


class JumpMixture(Likelihood):
    """What "small-tau" means for an equation with jumps."""

    method = "a Poisson mixture of Gaussian short-time propagators"
    infers_states = True

    def initial_values(self, problem: Problem) -> InitialValues:
        return JumpInitialValues.of(problem)

    def prepare(
        self, equation: Equation, data: Recording, theta: Array, bins: Bins | None
    ) -> Statistics:
        reducible = not (equation.is_driven or equation.has_moving_kink)
        level = 0 if reducible and data.dt and data.n_transitions > _FEW else _PER_SAMPLE
        grids = _Grids(equation, data, theta)
        rows = grids.rows(level)
        return _statistics(rows, _enough_terms(equation, rows, theta[None], _TERMS[0]), grids)

    def adapt(
        self, equation: Equation, data: Recording, statistics: Statistics, points: Array
    ) -> Statistics:
        given = count_terms(statistics.arrays)
        rows = first = {k: a for k, a in statistics.arrays.items() if not k.startswith(FACTORIAL)}
        n_terms = _enough_terms(equation, rows, points, given)
        grids = statistics.state
        if not isinstance(grids, _Grids) or grids.data is not data:
            grids = _Grids(equation, data, points[0])
        values_at = partial(_values, equation, n_terms=n_terms, points=points)
        finer = grids.finer_than(int(rows["level"]))
        rows = refine(rows, finer, values_at, partial(_error, data.n_transitions), TOLERANCE).level
        unchanged = rows is first and n_terms == given
        return statistics if unchanged else _statistics(rows, n_terms, grids)

    def expression(
        self, equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
    ) -> Tensor:
        return _sum(equation, parameters, inputs)[0]

    def pointwise(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        rows = _Grids(equation, data, theta[0]).rows(_PER_SAMPLE)
        arrays = rows | factorials(count_terms(statistics.arrays))
        return compiled.evaluate(log_densities, equation, arrays, theta)[0]

    def residuals(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        return _mixture(equation, data, statistics, theta).normal_scores()[:, None]

    def latent_states(
        self,
        equation: Equation,
        data: Recording,
        statistics: Statistics,
        theta: Array,
        *,
        in_gaps: bool = False,
    ) -> States:
        """The state is read without error, and what is hidden is whether it jumped."""
        states = States.as_read(data)
        chance = np.full(len(states.points), np.nan)
        chance[~states.is_first] = _mixture(equation, data, statistics, theta).chance_of_a_jump()
        return replace(states, probabilities={JUMPED: chance})


def _mixture(equation: Equation, data: Recording, statistics: Statistics, theta: Array) -> Mixture:
    steps = all_transitions(data, "A value for each transition was asked for")
    return Mixture.of(equation, steps, theta, count_terms(statistics.arrays))


def _sum(
    equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
) -> list[Tensor]:
    [terms] = log_densities(equation, parameters, inputs)
    return [finite_or_impossible((inputs["weight"] * terms).sum())]


def _values(equation: Equation, rows: Arrays, n_terms: int, points: Array) -> Array:
    return compiled.evaluate(_sum, equation, {**rows, **factorials(n_terms)}, points)[0]


def _error(n_transitions: int, values: Array, finer: Array) -> float:
    """What `TOLERANCE` limits, from L at the estimate and around it on two grids."""
    change = finer - values
    offset = abs(change[0]) / max(1, _OFFSET_PER_STEP * n_transitions / TOLERANCE)
    return np.max([*np.abs(change - change[0]), offset])


def _enough_terms(equation: Equation, rows: Arrays, points: Array, least: int) -> int:
    """The shortest sum that the next longer one changes by a negligible amount."""

    def change(values: Array, longer: Array) -> float:
        return np.nanmax(np.abs(longer - values), initial=0)  # NaN where both are impossible

    shortest, *longer = (n for n in _TERMS if n >= least)
    values_at = partial(_values, equation, rows, points=points)
    return refine(shortest, longer, values_at, change, _NEGLIGIBLE).level


def _statistics(rows: Arrays, n_terms: int, grids: _Grids) -> Statistics:
    how = f"{len(rows['x']):,} weighted points"
    if rows["level"] == _PER_SAMPLE:
        how = "per-sample sum"
    too_many = unverified(
        f"The steps need {n_terms - 1} jumps or more, and the sum ends there.",
        "Jumps so frequent look like diffusion, and a step that needs so many is an outlier: fit "
        "the model without jumps, or mark such steps as missing.",
    )
    findings = (too_many,) if n_terms == _TERMS[-1] else ()
    description = f"Poisson mixture of up to {n_terms - 1} jumps a step, {how}"
    return Statistics({**rows, **factorials(n_terms)}, description, grids, findings)


def _weighted_steps(
    equation: Equation, data: Recording, theta: Array, level: int, finer: Weighted | None = None
) -> Weighted:
    """Each level halves the spacing. The steps of a `finer` grid spare the pass over the series."""
    from bayes_langevin.data.sums.kernels import plane_weights  # which loads Numba

    [low], [high], tau = data.summary.lowest_origin, data.summary.highest_origin, data.dt
    assert tau is not None
    logarithmic = 0 < _MANY_DECADES * low < high
    along = np.log if logarithmic else np.asarray
    states = (np.geomspace if logarithmic else np.linspace)(low, high, _STATES * 2**level)
    scores = np.arange(-_REACH, _REACH, _SPACING / 2**level)

    def centre_and_spread(x: Array) -> tuple[Array, Array]:
        [drift], [diffusion] = curves(equation, x, theta[None])
        return drift * tau, np.sqrt(2 * diffusion * tau)

    def weights_of(steps: Transitions, counts: Array | None = None) -> Array:
        centre, unit = centre_and_spread(steps.x[:, 0])
        places = (
            _place(along(states), along(steps.x[:, 0])),
            _place(scores, np.arcsinh((steps.dx[:, 0] - centre) / unit)),
        )
        counts = np.ones(len(steps)) if counts is None else counts
        return plane_weights(np.array(places), counts, (len(states), len(scores)), _DENOMINATORS)

    if finer is None:
        weights = data.reduce(lambda block: weights_of(block.transitions()))
    else:
        weights = weights_of(*finer)
    row, column = np.nonzero(weights)
    centre, unit = centre_and_spread(x := states[row])
    dx = centre + unit * np.sinh(scores[column])
    steps = Transitions(x[:, None], dx[:, None], np.zeros(len(x)), np.full(len(x), tau))
    return steps, weights[row, column]


def _place(nodes: Array, x: Array) -> Array:
    """Counted in these even nodes, and kept within them. NaN goes to the first."""
    return np.fmin(np.fmax((x - nodes[0]) / (nodes[1] - nodes[0]), 0), len(nodes) - 1)
