"""PyMC transforms under which a posterior is close to a standard normal, in any units."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.bayes.coordinates import soft_clip, soft_unclip
from bayes_langevin.model.graph import number


class Scaled(Transform):
    """Zero is the estimate, and one unit is a standard error with the other parameters fixed."""

    name = "scaled"

    def __init__(self, centre: float, unit: float, *box: float) -> None:
        self.centre, self.unit, *self.box = map(number, (centre, unit, *box))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lower, upper, softness = self.box
        return (soft_unclip(value, lower, upper, softness, pt) - self.centre) / self.unit

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return soft_clip(self.centre + self.unit * value, *self.box)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return soft_clip(self.centre + self.unit * value, *self.box)[1] + pt.log(self.unit)


class Standardised(Transform):
    """PyMC's `usual` transform, if there is one, then shifted and scaled."""

    name = "scaled"

    def __init__(
        self, usual: Transform | None, prior: Tensor, start: Array | float, error: float
    ) -> None:
        """Zero is the `start`, and one unit is the `error` there."""
        self._usual, centre = usual, np.asarray(start, dtype=float)
        if usual is not None:
            inner = usual.forward(pt.constant(centre), *prior.owner.inputs)
            outputs = [inner, usual.log_jac_det(inner, *prior.owner.inputs)]
            centre, stretch = compile_quickly([], outputs)()
            error = min(error / float(np.exp(stretch)), 1.0)
        self._centre, self._unit = pt.constant(np.asarray(centre, dtype=float)), number(error)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        inner = value if self._usual is None else self._usual.forward(value, *inputs)
        return (inner - self._centre) / self._unit

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        inner = self._centre + self._unit * value
        return inner if self._usual is None else self._usual.backward(inner, *inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        inner, own = self._centre + self._unit * value, pt.log(self._unit) + pt.zeros_like(value)
        return own if self._usual is None else own + self._usual.log_jac_det(inner, *inputs)


class PartlyCentred(Transform):
    """For a normal or log-normal vector: the z-score of each entry, given its prior and a normal
    approximation of its likelihood.

    This is the partially non-centred parametrisation of Papaspiliopoulos, Roberts and Sköld,
    Statistical Science 22, 59 (2007). It tends to the non-centred one for a short trajectory and to
    the centred one for a long trajectory, so neither has a funnel. A poor approximation costs only
    speed. Its logarithm has the curvature -`precision`, and the slope `score` at the `centre`.
    """

    name = "score"

    def __init__(self, is_log: bool, centre: Array, precision: Array, score: Array) -> None:
        self._is_log, self._centre, self._precision, self._score = is_log, centre, precision, score

    def _given(self, inputs: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        mu, sigma = inputs[-2:]
        variance = sigma**2 / (1 + self._precision * sigma**2)
        score = self._score - self._precision * (mu - self._centre)
        return mu + variance * score, pt.sqrt(variance)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, error = self._given(inputs)
        return ((pt.log(value) if self._is_log else value) - mean) / error

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, error = self._given(inputs)
        return pt.exp(mean + error * value) if self._is_log else mean + error * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mean, error = self._given(inputs)
        return pt.log(error) + (mean + error * value if self._is_log else 0.0)
