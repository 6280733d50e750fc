"""The result of a fit as the package works with it. `Fit` is its public face."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from bayes_langevin._types import Array
from bayes_langevin._version import __version__
from bayes_langevin.data.recording import Recording
from bayes_langevin.findings import Code, Finding
from bayes_langevin.likelihoods.base import Likelihood
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.maximum import Maximum

VERDICT = "verdict"
SANDWICH = "sandwich"
"""The keys of what follows from a fit and is saved with it, since it needs the series."""


@dataclass(frozen=True)
class Verdict:
    """The kind of interval to quote, or None if none holds; and why, with the next step.

    If the record `is_short`, the robust interval is calibrated, for which it needs the series.
    """

    kind: Literal["profile", "robust"] | None
    reason: str
    is_short: bool = False

    @property
    def headline(self) -> str:
        return f"Quote {f'the {self.kind}' if self.kind else 'no'} interval. {self.reason}"


@dataclass(frozen=True, eq=False)
class Result:
    """A maximum, with the `findings` that were made while fitting. `findings_of` adds those of the
    checks. `choice` says why "auto" took this likelihood."""

    model: Specification
    maximum: Maximum
    findings: tuple[Finding, ...]
    version: str = __version__
    choice: str | None = None
    _derived: dict[Hashable, object] = field(default_factory=dict, repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(f.text for f in self.findings if f.failed and not f.is_quiet)

    def finding(self, code: Code) -> Finding | None:
        return next((finding for finding in self.findings if finding.code is code), None)

    @property
    def step_bias(self) -> Array:
        """Estimate minus truth, from what the likelihood leaves out of a step."""
        step = self.finding(Code.STEP)
        return np.zeros(len(self.maximum.theta)) if step is None or step.bias is None else step.bias

    @property
    def objective(self) -> Objective:
        return self.maximum.objective

    @property
    def equation(self) -> Equation:
        return self.model.equation

    @property
    def data(self) -> Recording:
        return self.objective.data

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.model.parameters, name="parameter")

    @property
    def estimates(self) -> pd.Series:
        return pd.Series(self.maximum.theta, self.index, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        return pd.Series(self.maximum.errors, self.index, name="std_error")

    @property
    def bounds(self) -> pd.DataFrame:
        ends = {"lower": self.maximum.lower, "upper": self.maximum.upper}
        return pd.DataFrame(ends, self.index, copy=True)

    def once[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """Something that follows from the fit, made for the first caller that needs it."""
        if key not in self._derived:
            self._derived[key] = make()
        return self._derived[key]  # type: ignore[return-value]

    def has(self, key: Hashable) -> bool:
        return key in self._derived

    def __getstate__(self) -> dict[str, object]:
        """Without what is made on demand, which may hold compiled functions."""
        kept = {key: self._derived[key] for key in (VERDICT, SANDWICH) if key in self._derived}
        return vars(self) | {"_derived": kept}
