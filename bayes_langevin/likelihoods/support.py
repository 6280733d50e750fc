"""What a likelihood supports. Refusals, remedies and the manual's table all come from here."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

from bayes_langevin.data.recording import Recording
from bayes_langevin.data.steps import distinct_steps
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.hidden import felt_variables, volatilities

MAX_ROWS = 20_000_000
"""The most transitions that are kept one by one, at about 60 bytes each."""

FEW_STEP_LENGTHS = 20


class Feature(Enum):
    """Something about a model or its data that not every likelihood can take, as it is named."""

    NONLINEAR = "a drift that is not affine in the state, or a diffusion that is not constant"
    SPLINES = "the splines of smooth curves"
    VECTOR = "a vector state"
    MANY_VARIABLES = "more than two variables"
    TIME = "a model that depends on t"
    INPUTS = "inputs in a formula"
    INPUTS_NOT_ADDED = "inputs in the diffusion, or in the slope of the drift"
    CURVED_RAMPS = "an interpolated input on which the drift does not depend linearly"
    INITIAL = "a stationary start, or initial values that the readings do not give"
    MEASUREMENT_NOISE = "measurement_noise"
    REGIMES = "regimes"
    VOLATILITY = "a hidden volatility, which reaches the readings through the noise alone"
    HIDDEN = "hidden variables, or readings that are formulas"
    EXPOSURE = "exposure"
    JUMPS = "jumps"
    SINGULAR = "a singular diffusion"
    ANGLE = "a measured angle (period)"
    MANY_STEPS = f"more than {FEW_STEP_LENGTHS} distinct time steps"

    def is_in(self, equation: Equation, data: Recording) -> bool:
        match self:
            case Feature.NONLINEAR:
                return equation.splines is None and not equation.written.is_affine
            case Feature.SPLINES:
                return equation.splines is not None
            case Feature.VECTOR:
                return equation.written.dimension > 1
            case Feature.MANY_VARIABLES:
                return equation.written.dimension > 2
            case Feature.TIME:
                return equation.depends_on_time
            case Feature.INPUTS:
                return bool(equation.drivers)
            case Feature.INPUTS_NOT_ADDED:
                return bool(equation.drivers) and not equation.has_additive_inputs
            case Feature.CURVED_RAMPS:
                return not equation.has_linear_ramps
            case Feature.INITIAL:
                return equation.has_informative_start
            case Feature.MEASUREMENT_NOISE:
                return bool(equation.observation.noise)
            case Feature.REGIMES:
                return equation.regimes is not None
            case Feature.VOLATILITY:
                return not (
                    equation.regimes or felt_variables(equation) >= {*volatilities(equation)}
                )
            case Feature.HIDDEN:
                return not equation.is_seen_directly
            case Feature.EXPOSURE:
                return equation.observation.exposure > 0
            case Feature.JUMPS:
                return equation.jumps is not None
            case Feature.SINGULAR:
                return equation.written.has_singular_diffusion
            case Feature.ANGLE:
                return bool(equation.reading_periods)
            case Feature.MANY_STEPS:
                return distinct_steps(data, FEW_STEP_LENGTHS) is None


class Step(Enum):
    """At which steps a likelihood is free of bias."""

    FINE = "fine"
    ANY = "any"
    ANY_IF_LINEAR = "any if linear"
    HELD = "fine for the hidden state"


@dataclass(frozen=True)
class Support:
    """A likelihood refuses every feature that is not among its `features`, so a new one is refused
    until a likelihood claims it.

    `unlimited` are the features with which it reduces a series of any length to sums. With any
    other, or always if it is None, it keeps each transition and takes at most `MAX_ROWS`.
    """

    features: tuple[Feature, ...]
    step: Step
    unlimited: tuple[Feature, ...] | None
    requires: tuple[Feature, ...] = ()
    walls: bool = False
    """Whether it knows that the ends of the domain reflect."""
    windings: bool = False
    """Whether it knows that a step of an angle may go the long way round, or several times."""
    bins: bool = False
    partial_points: bool = False
    """Whether it uses a point with a missing component, which for the others is a gap."""
    beyond: Callable[[Equation], str | None] = lambda equation: None
    """Names anything that it does not support of the features that it has."""

    def lacking(self, equation: Equation, data: Recording) -> list[Feature]:
        return [f for f in Feature if f not in self.features and f.is_in(equation, data)]

    def objection(self, equation: Equation, data: Recording) -> str | None:
        """Why this model and these data are refused, to follow the likelihood's name."""
        if lacking := self.lacking(equation, data):
            return f"does not support {lacking[0].value}"
        if beyond := self.beyond(equation):
            return f"does not support {beyond}"
        if missing := [f for f in self.requires if not f.is_in(equation, data)]:
            return f"needs a model with {missing[0].value}"
        if data.n_transitions <= MAX_ROWS:
            return None
        limit = f"takes at most {MAX_ROWS:,} transitions"
        if self.unlimited is None:
            return limit
        costly = [f for f in self.features if f not in self.unlimited and f.is_in(equation, data)]
        return f"{limit} with {costly[0].value}" if costly else None
