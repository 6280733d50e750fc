"""A population of trajectories, each with its own value of some parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform

from bayes_langevin._types import Array, Bins, Tensor
from bayes_langevin.bayes.empirical_bayes import Approximation, RandomEffect, approximate
from bayes_langevin.bayes.first_readings import Regressors, gain_powers, warn_of_gaps
from bayes_langevin.bayes.initial_point import start_at
from bayes_langevin.bayes.langevin import observe, warn_of_bias
from bayes_langevin.bayes.pymc_model import require_double_precision, within
from bayes_langevin.bayes.transforms import PartlyCentred, Standardised
from bayes_langevin.bayes.variable.paths import Paths
from bayes_langevin.bayes.variable.pilot import Pilot, matched_in_memory
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.model.graph import number
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.priors import make_prior
from bayes_langevin.model.specification import Specification, known
from bayes_langevin.text import Fields, fields_as_html, fields_as_text, printable, rounded

TRAJECTORY, OBSERVED = "trajectory", "path"

# The widths of the priors. The scatter is that of the trajectories' own estimates.
_CENTRE_WIDTH = 3.0  # times the scatter
_SPREAD_WIDTH = 2.0  # times the scatter
_SHARED_WIDTH = 10.0  # standard errors, or the size of the parameter if that is more

# A population's least s.d., in errors of one trajectory. Far below it the values round to their
# mean, and the prior then no longer holds their z-scores: a false mode, which traps the sampler.
_NARROWEST = 1e-6
_SMALLEST_RATIO = 0.1  # of a rate to its estimate, near which the widening of a prior levels off
_SMALLEST_LINK = 1e-3  # which rounds off the tip of |link|, where it has no gradient
# In equilibrium, the scaling is half the s.d. of a log rate or a log diffusion. A wider prior lets
# a few slow trajectories take all the residual variance, and the sampler diverges there.
_SCALING_WIDTH = 0.25
_SUFFIXES = ("mean", "sd", "median", "log_sd", "start_link", "start_coefficients", "start_scaling")


def hierarchical_model(
    model: Model,
    data: TimeSeries,
    varying: Sequence[str] | str,
    likelihood: str | None = None,
    *,
    bins: Bins | None = None,
    one_step: bool = False,
) -> pm.Model:
    """A PyMC model in which some parameters differ from one trajectory to the next.

    Each is drawn from a normal population, or from a log-normal one if it must be positive: a
    scale of the noise, a parameter whose sign is idle, or one that the model bounds below at 0.
    The priors are weak and scaled to the data. Print the model to see them.

    The trajectories may start in equilibrium or from one place. Where a trajectory starts can
    depend on its own parameters, so these are regressed on its first reading (Wooldridge, 2005).

    Parameters
    ----------
    model : Model
        Its priors replace the automatic ones. That of a varying parameter is for the centre of
        the population: its mean, or the median of a log-normal.
    data : TimeSeries
        With several trajectories.
    varying : list of str
        The other parameters are shared.
    likelihood : str, optional
    bins : int or array_like, optional
    one_step : bool
        All three as in `Langevin`.

    Returns
    -------
    pymc.Model
        For a varying ``gamma``: `gamma` along the dimension `trajectory`, and the population's
        `gamma_mean` and `gamma_sd`, in the unit of gamma. A log-normal one also has
        `gamma_median` and `gamma_log_sd`. All describe the whole population, and not the part of
        it with a given first reading. The observed variable is `path`.

    Warns
    -----
    LangevinWarning
        If the step, the bins or thinning bias the likelihood.
    """
    specification, recording = specification_of(model), recording_of(data)
    return Population.of(specification, recording, varying, likelihood, bins, one_step).build()


class PopulationModel(pm.Model):
    """A `pm.Model` that prints the priors that it was built with."""

    priors: Fields

    def __repr__(self) -> str:
        return printable(fields_as_text("Hierarchical model", self.priors))

    def _repr_html_(self) -> str:
        return fields_as_html("Hierarchical model", self.priors)


@dataclass(frozen=True)
class _Widening:
    """A factor on the width of a prior, if there is one, and how the printed model says so."""

    factor: Tensor | None = None
    text: str = ""

    def of(self, variable: Tensor) -> Tensor:
        """For a normal, log-normal or half-normal variable, whose last input is its width."""
        if self.factor is None:
            return variable
        *others, width = variable.owner.inputs
        return variable.owner.op.make_node(*others, width * self.factor).default_output()


@dataclass(frozen=True)
class Population:
    """`pooled` is the fit in which nothing varies, and `box` (2, m) has the limits in force. Each
    parameter in `varying` has its `regressors`."""

    pooled: Result
    varying: tuple[str, ...]
    box: Array
    paths: Paths
    regressors: tuple[Regressors, ...]
    approximation: Approximation

    @staticmethod
    def of(
        model: Specification,
        data: Recording,
        varying: Sequence[str] | str,
        likelihood: str | None,
        bins: Bins | None,
        one_step: bool = False,
    ) -> "Population":
        require_double_precision()
        model, data = matched_in_memory(model, data)
        names = _checked(model, data, varying)
        pooled = fit_quietly(model, data, likelihood, bins)
        warn_of_bias(pooled)
        warn_of_gaps(pooled, names)
        searched = np.array([pooled.maximum.lower, pooled.maximum.upper])
        box = np.where(searched == 0, 0.0, model.box())  # the fit adds those that a sign calls for
        varies = np.isin(model.parameters, names)
        is_log = (box[0] >= 0) & (varies | np.isin(model.parameters, model.equation.scales))
        paths = Paths(Pilot.of(pooled), by_trajectory=True, one_step=bool(one_step))
        regressors = tuple(Regressors.of(pooled, n, is_log[model.index(n)]) for n in names)
        found = approximate(paths.sums, varies, is_log, box, [each.values for each in regressors])
        return Population(pooled, names, box, paths, regressors, found)

    def is_log(self, name: str) -> bool:
        return bool(self.approximation.is_log[self.pooled.model.index(name)])

    def build(self) -> PopulationModel:
        with PopulationModel(coords={TRAJECTORY: self.pooled.data.labels}, model=None) as built:
            built.priors = []
            names, scores = self.pooled.model.parameters, dict[str, Tensor]()
            for name in sorted(names, key=lambda n: bool(self._scaled_by(n) or self._gain(n))):
                if name in self.varying:
                    scores[name] = self._varying(built, name, scores)
                else:
                    self._shared(built, name)
            observe(built, OBSERVED, self.paths, [built[name] for name in names])
        return built

    def _scaled_by(self, name: str) -> list[str]:
        """For a regressed centre, the varying parameters that set the scatter about it."""
        regressors = dict(zip(self.varying, self.regressors, strict=True))
        if not (regressors.get(name) and regressors[name].of_centre):
            return []
        return [other for other in self.varying if not regressors[other].of_centre]

    @property
    def _estimate(self) -> Array:
        found = self.approximation
        return np.exp(found.centre, where=found.is_log, out=found.centre.copy())

    def _gain(self, name: str) -> dict[str, float]:
        """For a varying centre, the powers of the other parameters through which it acts. A
        stationary start shows the centre itself."""
        centres = [n for n, r in zip(self.varying, self.regressors, strict=True) if r.of_centre]
        if name not in centres or self.pooled.equation.starts_stationary:
            return {}
        powers = gain_powers(self.pooled, name, self._estimate)
        return {other: power for other, power in powers.items() if other not in centres}

    def _widening(self, built: PopulationModel, name: str) -> _Widening:
        """Short trajectories fix only the force k·m. With priors of fixed widths for the mean and
        the s.d. of m, a low k would leave more room for both, and the posterior would favour it by
        1/k². So the widths go as one over the gain, which fixes them for the force."""
        factor, words = number(1), []
        for other, power in self._gain(name).items():
            estimate = float(f"{self._estimate[self.pooled.model.index(other)]:.2g}")
            if other in self.varying:
                other += "_median" if self.is_log(other) else "_mean"
            factor *= ((built[other] / number(estimate)) ** 2 + _SMALLEST_RATIO**2) ** (-power / 2)
            words.append(f"|{other}/{estimate:g}|^{-power:g}")
        return _Widening(factor, f", its width times {' '.join(words)}") if words else _Widening()

    def _shared(self, built: PopulationModel, name: str) -> Tensor:
        i, found = self.pooled.model.index(name), self.approximation
        size = 1.0 if self.is_log(name) else abs(found.centre[i])
        return self._centre(
            built, name, name, max(_SHARED_WIDTH * found.errors[i], size), _Widening()
        )

    def _varying(self, built: PopulationModel, name: str, scores: Mapping[str, Tensor]) -> Tensor:
        """Add a population, and return its z-scores. `scores` has those of the earlier ones."""
        is_log, j = self.is_log(name), self.varying.index(name)
        effect, regressors = self.approximation.effects[j], self.regressors[j]
        error = 1 / np.sqrt(effect.precision.mean())
        error = min(error, 1.0) if is_log else error  # more would allow absurd factors
        scatter = np.hypot(effect.sd, error)
        labels = [f"{name}_{end}" for end in (("median", "log_sd") if is_log else ("mean", "sd"))]
        family = f"LogNormal(log({labels[0]})" if is_log else f"Normal({labels[0]}"
        start = "independent of its first reading"
        if regressors:
            start = f"regressed on {', '.join(regressors.names)} at its start"
        built.priors.append((name, f"{family}, {labels[1]}), for each trajectory, {start}"))

        widening = self._widening(built, name)
        centre = self._centre(built, name, labels[0], _CENTRE_WIDTH * scatter, widening)
        prior = make_prior(labels[1], f"HalfNormal({_SPREAD_WIDTH * scatter:.2g})")
        sd_error = scatter**2 / effect.sd / np.sqrt(2 * len(effect.values))
        built.priors.append((labels[1], f"{prior}{widening.text}"))
        sd = _register(
            built, labels[1], widening.of(within(prior, None, None)), effect.sd, sd_error
        )
        if is_log:
            mean = pm.Deterministic(f"{name}_mean", centre * pt.exp(sd**2 / 2))
            pm.Deterministic(f"{name}_sd", mean * pt.sqrt(pt.expm1(sd**2)))
        mu = location = pt.log(centre) if is_log else centre
        sigma = sd
        if regressors:
            mu, sigma = _given_first_readings(built, name, location, sd, regressors, effect)
        if others := self._scaled_by(name):
            sigma *= _residual_scale(built, name, {other: scores[other] for other in others})
        floor = _NARROWEST * max(error, _NARROWEST * np.abs(effect.fitted).max())
        sigma = pt.maximum(sigma, number(floor))
        transform = PartlyCentred(is_log, effect.fitted, effect.precision, effect.score)
        variable = (pm.LogNormal if is_log else pm.Normal)(
            name, mu, sigma, dims=TRAJECTORY, default_transform=transform
        )
        start_at(variable, np.exp(effect.values) if is_log else effect.values)
        return ((pt.log(variable) if is_log else variable) - location) / sd

    def _centre(
        self, built: PopulationModel, name: str, label: str, width: float, widening: _Widening
    ) -> Tensor:
        """A shared parameter, or the centre of a population."""
        model = self.pooled.model
        i = model.index(name)
        start, error = self.approximation.centre[i], self.approximation.errors[i]
        numbers = f"{rounded(start, width, 3)}, {width:.2g}"
        if self.is_log(name):
            text, start, error = f"LogNormal({numbers})", np.exp(start), np.exp(start) * error
        else:
            text = f"Normal({numbers})"
        prior = model.priors.get(name) or make_prior(label, text)
        low, high = np.clip(prior.support, *self.box[:, i])
        if not low < high:
            raise InputError(f"The prior of {name} has no mass within its bounds. Change either.")
        inset = min(error / 2, (high - low) / 4)
        start = np.clip(start, low + inset, high - inset)
        cut = f" on ({low:g}, {high:g})" * ((low, high) != prior.support)
        if cut or name in model.priors:
            widening = _Widening()
        built.priors.append((label, f"{prior}{cut}{widening.text}"))
        return _register(built, label, widening.of(within(prior, low, high)), start, error)


def _given_first_readings(
    built: PopulationModel,
    name: str,
    mean: Tensor,
    sd: Tensor,
    regressors: Regressors,
    effect: RandomEffect,
) -> tuple[Tensor, Tensor]:
    """From the mean and s.d. of a whole population to those given each trajectory's regressors.

    The vector `link` is Fisher's z of the correlations with the regressors: their multiple
    correlation is R = tanh|link|. So the regression explains an s.d. of R·sd and leaves
    sd·sqrt(1 - R²) = sd/cosh|link|, and the two add up to the population's variance.

    The regressors are standardised on these n trajectories, whose own mean and s.d. miss the
    population's by 1/sqrt(n) and 1/sqrt(2(n - 1)). The coefficients carry those errors. Without
    them, the intervals would be for this sample of first readings, and far too narrow.
    """
    (n, k), slope = regressors.values.shape, np.linalg.norm(effect.slopes)
    # Alone, a correlation is uniform at a scale of 1/2. More of them share the same expected R.
    scale = float(f"{0.5 / np.sqrt(k):.2g}")
    start = effect.slopes / (slope or 1.0) * np.arcsinh(slope / effect.residual_sd)
    design = np.column_stack([np.ones(n), regressors.values])

    def information(residual_sd: Any) -> Any:
        """On each coefficient, from the data."""
        weights = effect.precision / (1 + effect.precision * residual_sd**2)
        return (weights[:, None] * design**2).sum(axis=0)

    error = np.hypot(n**-0.5, information(effect.residual_sd).mean() ** -0.5 / effect.sd)
    error = min(error, scale)
    label = f"{name}_start_link"
    built.priors.append((label, f"Logistic(0, {scale}), Fisher's z of each correlation"))
    link = _register(built, label, pm.Logistic.dist(0, number(scale), shape=k), start, error)

    length = pt.sqrt((link**2).sum() + _SMALLEST_LINK**2)
    explained, residual_sd = sd * pt.tanh(length), sd / pt.cosh(length)
    # The coefficients count in standard errors from their estimate. In fixed units they would have
    # a funnel, since few trajectories leave the residual s.d. open, and with it those errors.
    estimate = np.append(effect.fitted.mean(), effect.slopes)
    unit = information(residual_sd) ** -0.5
    coefficients = pm.Normal(
        f"{name}_start_coefficients",
        (pt.concatenate([mean[None], explained * link / length]) - estimate) / unit,
        explained / np.sqrt([n, *[2 * (n - 1)] * k]) / unit,
        shape=k + 1,
        default_transform=PartlyCentred(False, np.zeros(k + 1), np.ones(k + 1), np.zeros(k + 1)),
    )
    start_at(coefficients, np.zeros(k + 1))
    return (design * (estimate + unit * coefficients)).sum(axis=1), residual_sd


def _residual_scale(built: PopulationModel, name: str, scores: Mapping[str, Tensor]) -> Tensor:
    """A factor on each trajectory's residual s.d., log-linear in the z-scores of other parameters.

    In equilibrium, a trajectory with more noise or a lower rate starts further from its centre.
    One residual s.d. for all would put a shared rate a fifth too low when the diffusion varies by
    a factor of 2. The factor has a mean square of 1, so the population's variance is unchanged.
    """
    label = f"{name}_start_scaling"
    built.priors.append((label, f"Normal(0, {_SCALING_WIDTH}), for {', '.join(scores)}"))
    prior = pm.Normal.dist(0, number(_SCALING_WIDTH), shape=len(scores))
    scaling = _register(built, label, prior, np.zeros(len(scores)), _SCALING_WIDTH / 2)
    factor = pt.exp(sum(scaling[j] * z for j, z in enumerate(scores.values())))
    return factor / pt.sqrt((factor**2).mean())


def _register(
    built: pm.Model, name: str, variable: Tensor, start: Array | float, error: float
) -> Tensor:
    usual = _default_transform(variable.owner.op, variable)
    built.register_rv(variable, name, default_transform=Standardised(usual, variable, start, error))
    start_at(variable, start)
    return variable


def _checked(
    model: Specification, data: Recording, varying: Sequence[str] | str
) -> tuple[str, ...]:
    """The names that vary, in the model's order."""
    given = [varying] if isinstance(varying, str) else varying
    if not hasattr(given, "__len__") or not len(given):
        raise InputError(f'varying must list parameters, as in ["gamma"]; got {varying!r}.')
    chosen = {known(name, model.equation) for name in given}
    if data.n_trajectories < 2:
        raise InputError(
            "A population needs several trajectories, and the series has one. Use "
            "TimeSeries.from_trajectories, several files, or a column of ids (--trajectory)."
        )
    added = [f"{name}_{end}" for name in chosen for end in _SUFFIXES]
    if taken := {TRAJECTORY, OBSERVED, *added}.intersection(model.parameters):
        raise InputError(
            f"The hierarchical model needs the name {min(taken)}. Rename the parameter."
        )
    for name in chosen & model.bounds.keys():
        if tuple(model.bounds[name]) not in ((0, np.inf), (-np.inf, np.inf)):
            raise InputError(
                f"{name} varies, so its population is normal or log-normal, and takes no bound but "
                "a lower one at 0. Remove the bound, or write the population with bl.Langevin."
            )
    return tuple(name for name in model.parameters if name in chosen)
