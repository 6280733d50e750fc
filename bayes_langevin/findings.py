"""A finding: something that a fit, or a check of it, has found out about its own estimates.

The warnings of `fit`, the rows of `check`, the verdict and the report all read one list of these
(`diagnostics/findings.py`). They go by a finding's code and effect, and never by its words.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum, auto

from bayes_langevin._types import Array


class Effect(StrEnum):
    """What a failed finding does to the intervals."""

    NONE = auto()
    """The user should know, and the recommended interval holds all the same."""

    WIDTH = auto()
    """The plain errors may be too small. Robust ones hold."""

    BIAS = auto()
    """The estimates are off by the finding's `bias`. If that exceeds an error, nothing holds."""

    VOID = auto()
    """No interval holds."""


class Code(StrEnum):
    """What a finding is about. Saved files hold these names, so none may change. Of several
    findings that void the intervals, the verdict gives the one that comes first here."""

    # The series, and the model that was given for it.
    WRAPPED = auto()
    MISSED_INPUT = auto()
    # The maximum.
    OTHER_MAXIMUM = auto()
    NOT_QUADRATIC = auto()
    BOUND = auto()
    # The likelihood's approximations.
    UNVERIFIED = auto()
    STEP = auto()
    STEP_SHAPE = auto()
    WINDING = auto()
    BINS = auto()
    HELD_INPUT = auto()
    # The residuals.
    DISTRIBUTION = auto()
    AUTOCORRELATION = auto()
    BURSTS = auto()
    DRIFT_FORM = auto()
    DIFFUSION_FORM = auto()
    STEP_LENGTH = auto()
    MEMORY = auto()
    THINNING = auto()
    MEASUREMENT_NOISE = auto()
    STATED_ERRORS = auto()
    STATED_START = auto()
    ROUNDING = auto()
    REPEATED_VALUES = auto()
    ARTEFACTS = auto()
    LINE = auto()
    ERRORS = auto()
    # Stability, along the series and between trajectories.
    LEVEL = auto()
    CHANGE = auto()
    OWN_LEVELS = auto()
    HETEROGENEITY = auto()
    COMMON_MOTION = auto()
    # What `fit` passes on of the verdict.
    VERDICT = auto()
    # Anything else that the user should know, such as how the terms were chosen.
    NOTE = auto()
    # That `extend` has tried larger models.
    EXTENDED = auto()


@dataclass(frozen=True)
class Finding:
    """It has `failed` if its `value` exceeds its `threshold`, as a plain statement always does.

    `bias` is estimate minus truth, by parameter. One fault can fail several tests: a finding that
    `is_cause` names it, where the others may only follow from it. A failed finding that a fit made
    is one of its warnings, unless it `is_quiet` because another says the same.
    """

    code: Code
    effect: Effect
    message: str
    remedy: str = ""
    value: float = 1.0
    threshold: float = 0.0
    bias: Array | None = None
    is_cause: bool = False
    is_quiet: bool = False

    @property
    def failed(self) -> bool:
        return bool(self.value > self.threshold)

    @property
    def severity(self) -> float:
        """The value in thresholds."""
        return self.value / self.threshold if self.threshold else math.inf

    @property
    def text(self) -> str:
        return f"{self.message} {self.remedy}".strip()

    def with_bias(self, measure: Callable[[], Array]) -> "Finding":
        """The bias is measured only if it has failed, since that takes time."""
        return replace(self, bias=measure()) if self.failed else self
