"""What a likelihood is: data reduced to arrays, and one PyTensor expression over them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_langevin._types import Array, Arrays, Bins, Tensor
from bayes_langevin.backend.identifiability import Information
from bayes_langevin.data.blocks import Transitions
from bayes_langevin.data.recording import Pass, Recording
from bayes_langevin.data.selection import held_part
from bayes_langevin.data.sums.compression import Rows
from bayes_langevin.errors import FitError, InputError
from bayes_langevin.findings import Code, Effect, Finding
from bayes_langevin.likelihoods.row_terms import RowTerms
from bayes_langevin.likelihoods.support import MAX_ROWS, Step, Support
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.specification import Specification
from bayes_langevin.simulation.discrete import Discrete

_SCORED = 50_000  # transitions, whose terms of L give the information at an initial value
_DIFFERENCE = 1e-6  # of a parameter, for the slopes of those terms
_DIFFERENCE_ERROR = 1e-7  # relative, in those slopes


@dataclass(frozen=True)
class Statistics:
    """All that an expression needs of the data.

    `arrays` are float64 or int64. For one equation their names, types and numbers of dimensions
    never change, so that one compiled function serves any data. `description` tells the user how
    the data were reduced. `state` is the likelihood's own, for `adapt`; it is None after loading
    from a file. `findings` say where the reduction could not be verified.
    """

    arrays: Arrays
    description: str
    state: object = None
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Correction:
    """Rough factors on the small-τ drift and diffusion, and the s.d. of any measurement noise."""

    drift: float = 1.0
    diffusion: float = 1.0
    noise: float = 0.0


JUMPED = "jump_probability"
"""Of `States.probabilities`: that the step which ends at the point held a jump."""


@dataclass(frozen=True)
class States:
    """The state at some `points` (n,) of a series, which are row numbers: its `mean` (n, d) and
    `covariance` (n, d, d) given the readings.

    `is_first` marks the points at which the likelihood starts afresh. `probabilities` (n,) are
    those of discrete hidden events, by the name of their column in `bl.states`. The state is
    normal, but for a variable that is `discrete`.
    """

    points: Array
    mean: Array
    covariance: Array
    is_first: Array
    probabilities: Mapping[str, Array] = field(default_factory=dict)
    discrete: Discrete | None = None

    @staticmethod
    def as_read(data: Recording) -> "States":
        """If the readings are the state itself."""
        points, d = np.flatnonzero(~data.in_memory().missing()), data.n_variables
        is_first = np.diff(points, prepend=-2) > 1
        return States(points, data.x[points], np.broadcast_to(0.0, (len(points), d, d)), is_first)

    def last(self) -> "States":
        """At the last of the points alone."""
        points, mean, covariance, is_first = (
            part[[-1]] for part in (self.points, self.mean, self.covariance, self.is_first)
        )
        return States(points, mean, covariance, is_first, {}, self.discrete and self.discrete[[-1]])


type Evaluator = Callable[[Array], tuple[float, Array]]
"""From one parameter vector to L and its gradient."""

type JointEvaluator = Callable[[Array], Array]
"""From a parameter vector for each part (k, m) to L and then its gradient (k, 1 + m). Where these
are not finite, the part's own `Evaluator` must be asked."""

type Predictor = Callable[[Array, np.random.Generator], Array]
"""From one parameter vector to a draw of the readings (transitions, p) that end the transitions."""


class Likelihood(ABC):
    """A way to turn (equation, data) into a log-likelihood. Instances hold no state.

    Parameter vectors `theta` are in the order of `equation.parameters`, and the columns of the
    data are in the order of `equation.variables`.
    """

    name: ClassVar[str]
    support: ClassVar[Support]

    method: ClassVar[str]
    """For the report: the parameters were estimated by maximum likelihood, with this."""

    samples_in_parallel: ClassVar[bool] = True
    """False if an evaluation holds the GIL so much that threads would only contend for it."""

    is_costly: ClassVar[bool] = False
    """Whether one evaluation costs far more than a call, so that batches save nothing."""

    infers_states: ClassVar[bool] = False
    """Whether `latent_states` says more than the readings do."""

    def __eq__(self, other: object) -> bool:
        """By value, so that a copy from another process finds what was compiled here."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @property
    def assumes_small_step(self) -> bool:
        return self.support.step is Step.FINE

    @property
    def adapts(self) -> bool:
        """Whether its statistics hold only near the parameters that they were made for."""
        return type(self).adapt is not Likelihood.adapt

    def describe(self, equation: Equation) -> str:
        """The `method` as it applies to this equation."""
        return self.method

    def serving(self, equation: Equation) -> "Likelihood":
        """Itself, or the variant of the same name that this equation needs."""
        return self

    def initial_values(self, problem: "Problem") -> "InitialValues | None":
        """Its own way to the maximum, if the small-τ estimate is no use as an initial value.

        With None the optimiser starts from that estimate, after `correction` or `finer_rows`.
        """
        return None

    def correction(self, data: Recording) -> Correction:
        """How the small-τ estimate should be changed to give an initial value."""
        return Correction()

    def finer_rows(self, data: Recording, rows: Rows) -> Rows | None:
        """The rows as a fine step would have given them, if that has a closed form."""
        return None

    def passes(self, equation: Equation, data: Recording) -> list[Pass[object]]:
        """Those that `prepare` will make of a long series, whatever the parameters."""
        return []

    @abstractmethod
    def prepare(
        self, equation: Equation, data: Recording, theta: Array, bins: Bins | None
    ) -> Statistics:
        """Reduce the data, well enough for parameters near the starting point `theta`."""

    def adapt(
        self, equation: Equation, data: Recording, statistics: Statistics, points: Array
    ) -> Statistics:
        """Verify the reduction at the parameter vectors `points` (k, m).

        The first is the estimate and the rest lie a few standard errors around it, all with a
        finite likelihood. Return `statistics` itself if it is accurate there, else better ones.
        """
        return statistics

    def prepare_part(
        self, equation: Equation, part: Recording, theta: Array, whole: Statistics
    ) -> Statistics:
        """Reduce one trajectory, so that the L of all of them add up to that of the `whole`."""
        return self.prepare(equation, part, theta, None)

    def adapt_afar(
        self, equation: Equation, data: Recording, statistics: Statistics, points: Array
    ) -> Statistics:
        """As `adapt`, for points at any distance from the first. It learns nothing from them."""
        return self.adapt(equation, data, statistics, points)

    @abstractmethod
    def expression(
        self, equation: Equation, parameters: Mapping[str, Tensor], inputs: Mapping[str, Tensor]
    ) -> Tensor:
        """The log-likelihood, constants included, from scalar parameters and the arrays.

        It is differentiable once, and -inf (never NaN or an exception) where D2 is not positive.
        """

    @abstractmethod
    def pointwise(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        """The log-density of each transition in order, shape (k, n), for `theta` (k, m)."""

    @abstractmethod
    def residuals(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array:
        """One row for each transition in order, shape (n, d), for `theta` (m,).

        They are independent and standard normal if the model is right. `data` may be a part of
        the series that `statistics` were made from.
        """

    def conditioning(self, equation: Equation, data: Recording, statistics: Statistics) -> str:
        """The readings that L is conditional on, in words."""
        return first_points(1, data, after_gaps=True)

    def terms_by_reading(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Array | None:
        """The log-density of each reading (points, p) for `theta` (m,), or NaN where L has none.

        None if L has a term for each transition between two whole points, and no other.
        """
        return None

    def latent_states(
        self,
        equation: Equation,
        data: Recording,
        statistics: Statistics,
        theta: Array,
        *,
        in_gaps: bool = False,
    ) -> States:
        """The smoothed states of `data` in memory, for `theta` (m,): at each point that has a
        reading, and with `in_gaps` at the others too if it can infer them."""
        return States.as_read(data)

    def predictor(self, equation: Equation, data: Recording, statistics: Statistics) -> Predictor:
        """Draws each next reading given the measured past, for `data` in memory."""
        from bayes_langevin.simulation.simulate import draw_steps  # which loads Numba

        steps = data.transitions()
        return lambda theta, random: data.circles.wrap(
            steps.x + draw_steps(equation, theta, steps, random)
        )

    def terms_by_row(self, equation: Equation, statistics: Statistics) -> RowTerms | None:
        """L as a plain sum over rows, if it is one. Trajectories can then share one graph."""
        return None

    def evaluator(self, equation: Equation, statistics: Statistics) -> Evaluator | None:
        """A shortcut past `expression`, if that only wraps one call of compiled code."""
        return None

    def joint_evaluator(
        self, equation: Equation, parts: Sequence[Statistics]
    ) -> JointEvaluator | None:
        """For several trajectories at once, if that is quicker than each `evaluator` in turn."""
        return None

    def cruder_evaluator(
        self, equation: Equation, data: Recording, statistics: Statistics
    ) -> Evaluator | None:
        """L by an approximation of lower order, if the difference bounds the error of its own."""
        return None

    def slope_errors(
        self, equation: Equation, data: Recording, statistics: Statistics, theta: Array
    ) -> Iterator[Array]:
        """If its step is `Step.HELD`: independent estimates (m,) of the mean slope of L at `theta`,
        on series like `data` for which that is the truth. An exact likelihood has none."""
        raise NotImplementedError

    def migrated(self, equation: Equation, statistics: Statistics, file_format: int) -> Statistics:
        """The statistics of a file of this format, in today's arrays."""
        return statistics


def first_points(count: int, data: Recording, *, after_gaps: bool) -> str:
    """For `Likelihood.conditioning`."""
    which = "the first point" if count == 1 else f"the first {count} points"
    where = [" of each trajectory"] * (data.n_trajectories > 1)
    if after_gaps and data.n_gaps:
        where = [*(where or [" of the series"]), " after each gap"]
    return which + ", and".join(where)


def unverified(message: str, remedy: str) -> Finding:
    """For statistics that are as fine as they can be, and may still not give the right L."""
    return Finding(Code.UNVERIFIED, Effect.VOID, message, remedy)


def finite_or_impossible(value: Tensor) -> Tensor:
    return pt.switch(pt.isnan(value) | pt.isinf(value), -np.inf, value)


def all_transitions(data: Recording, reason: str) -> Transitions:
    """Every transition, or a refusal if they would not fit in memory."""
    if data.n_transitions > MAX_ROWS:
        raise InputError(
            f"{reason}, so every transition must be kept, and the limit is {MAX_ROWS:,} "
            f"(the series has {data.n_transitions:,}). Fit a part of the series, or thin it."
        )
    return data.transitions()


@dataclass(frozen=True)
class Problem(ABC):
    """What is to be maximised, with the optimiser's tools for finding initial values."""

    model: Specification
    data: Recording
    likelihood: Likelihood
    bins: Bins | None

    @property
    def equation(self) -> Equation:
        return self.model.equation

    @property
    def given(self) -> dict[int, float]:
        """The user's initial values, by the index of the parameter."""
        return {self.model.index(name): value for name, value in self.model.start.items()}

    @abstractmethod
    def small_step_estimate(self) -> Array:
        """Roughly, if the readings show the state. Raises `InputError` if there is none."""

    @abstractmethod
    def fit_rows(
        self,
        equation: Equation,
        rows: Rows,
        lower: Array,
        upper: Array,
        data: Recording | None = None,
    ) -> Array:
        """The same for any equation, any rows and any bounds. The rows stand for the series, or
        else for these other `data`."""

    @abstractmethod
    def fix_signs(self, rows: Rows, theta: Array) -> tuple[Array, Array, Array]:
        """With each arbitrary sign positive, and the lower and upper bounds that keep it so."""


class Start(NamedTuple):
    """All that Newton's method needs. basis·basisᵀ is roughly the covariance."""

    theta: Array
    lower: Array
    upper: Array
    statistics: Statistics
    basis: Array


class NotConverged(FitError):
    """A local maximisation gave up at the parameters `theta`, where L had `reached` this value."""

    reached = -np.inf
    theta: Array | None = None

    @staticmethod
    def highest(errors: Iterable[Exception]) -> "NotConverged | None":
        runs = [error for error in errors if isinstance(error, NotConverged)]
        return max(runs, key=lambda error: error.reached, default=None)


@dataclass(frozen=True, eq=False)
class InitialValues(ABC):
    """What the multistart asks of a source of initial values. Only `candidates` must be written.

    `rows` are typical states with their times and inputs, at which the formulas can be looked at.
    """

    problem: Problem
    rows: Rows

    @abstractmethod
    def candidates(self) -> Iterable[Array]:
        """Parameter vectors within the bounds. Of maxima that predict alike, the first leads."""

    def start(self, theta: Array) -> Start:
        """Prepare a candidate. Raises `Unidentifiable` if the information is singular there.

        By default that is the outer product of the scores (Berndt, Hall, Hall and Hausman, 1974).
        """
        problem, equation = self.problem, self.problem.equation
        theta, lower, upper = problem.fix_signs(self.rows, theta)
        statistics = problem.likelihood.prepare(equation, problem.data, theta, problem.bins)
        h = _DIFFERENCE * np.where(theta == 0, 1.0, np.abs(theta))
        points = theta + np.vstack([np.diag(h), -np.diag(h)])
        up, down = np.split(self._terms(statistics, points), 2)
        information = Information.of(np.nan_to_num((up - down).T / (2 * h)))
        information.require_identifiable(equation.parameters, _DIFFERENCE_ERROR)
        return Start(theta, lower, upper, statistics, information.basis())

    def distance(self, maximum: Array, other: Array, statistics: Statistics) -> float:
        """Between two sets of predictions, in standard errors. It is 0 for a mere relabelling."""
        here, there = self._terms(statistics, np.array([maximum, other]))
        return float(np.linalg.norm(there - here))

    def is_relabelling(self, maximum: Array, other: Array) -> bool:
        """For two maxima that predict alike. If the state is read, they have one D1 and one D2."""
        return True

    def relabelled(self, maximum: Array) -> Array:
        """The same maximum with its labels in their agreed order, or itself if they are."""
        return maximum

    def best_so_far(self) -> tuple[Array, Statistics] | None:
        """The best candidate with its statistics, if a smaller model may be set against it."""
        return None

    def degeneracy(self, theta: Array) -> FitError | None:
        """The error, if a run has ended at a place where L is unbounded."""
        return None

    def notes(self) -> list[Finding]:
        """What the user should know of how the candidates were found."""
        return []

    def explain(self, failures: Sequence[FitError | InputError]) -> FitError | InputError:
        """The error to raise if no maximum was found, from those of the runs in their order."""
        return failures[0]

    def _terms(self, statistics: Statistics, points: Array) -> Array:
        """Of L on a part of the series, scaled so that their squares sum as those of the whole."""
        problem, part = self.problem, held_part(self.problem.data, _SCORED)
        terms = problem.likelihood.pointwise(problem.equation, part, statistics, points)
        return terms * np.sqrt(problem.data.n_transitions / part.n_transitions)
