"""A population of trajectories, each with its own value of some parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform

from bayes_langevin._types import Array, Bins, Tensor
from bayes_langevin.bayes.langevin import observe, warn_of_bias
from bayes_langevin.bayes.pymc_model import within
from bayes_langevin.bayes.shrinkage import Shrinkage, shrink
from bayes_langevin.bayes.starts import start_at
from bayes_langevin.bayes.transforms import PartlyCentred, Standardised
from bayes_langevin.bayes.variable.anchor import Anchor, matched_in_memory
from bayes_langevin.bayes.variable.paths import Paths
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.series import TimeSeries, recording_of
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError
from bayes_langevin.estimation.fitting import fit_quietly
from bayes_langevin.model.model import Model, specification_of
from bayes_langevin.model.priors import make_prior
from bayes_langevin.model.specification import Specification, known
from bayes_langevin.text import Fields, fields_as_html, fields_as_text, printable, rounded

TRAJECTORY, OBSERVED = "trajectory", "path"

# The widths of the priors. The scatter is that of the trajectories' own estimates.
_CENTRE_WIDTH = 3.0  # times the scatter
_SPREAD_WIDTH = 2.0  # times the scatter
_SHARED_WIDTH = 10.0  # standard errors, or the size of the parameter if that is more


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
        `gamma_median` and `gamma_log_sd`. The observed variable is `path`.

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
class Population:
    """`pooled` is the fit in which nothing varies, and `box` (2, m) has the limits in force."""

    pooled: Result
    varying: tuple[str, ...]
    box: Array
    paths: Paths
    rough: Shrinkage

    @staticmethod
    def of(
        model: Specification,
        data: Recording,
        varying: Sequence[str] | str,
        likelihood: str | None,
        bins: Bins | None,
        one_step: bool = False,
    ) -> "Population":
        model, data = matched_in_memory(model, data)
        names = _checked(model, data, varying)
        pooled = fit_quietly(model, data, likelihood, bins)
        warn_of_bias(pooled)
        found = np.array([pooled.maximum.lower, pooled.maximum.upper])
        box = np.where(found == 0, 0.0, model.box())  # the fit adds those that a sign calls for
        varies = np.isin(model.parameters, names)
        is_log = (box[0] >= 0) & (varies | np.isin(model.parameters, model.equation.scales))
        paths = Paths(Anchor.of(pooled), by_trajectory=True, one_step=bool(one_step))
        return Population(pooled, names, box, paths, shrink(paths.sums, varies, is_log, box))

    def is_log(self, name: str) -> bool:
        return bool(self.rough.is_log[self.pooled.model.index(name)])

    def build(self) -> PopulationModel:
        with PopulationModel(coords={TRAJECTORY: self.pooled.data.labels}, model=None) as built:
            built.priors = []
            parameters = [
                (self._varying if name in self.varying else self._shared)(built, name)
                for name in self.pooled.model.parameters
            ]
            observe(built, OBSERVED, self.paths, parameters)
        return built

    def _shared(self, built: PopulationModel, name: str) -> Tensor:
        i = self.pooled.model.index(name)
        size = 1.0 if self.is_log(name) else abs(self.rough.centre[i])
        return self._centre(built, name, name, max(_SHARED_WIDTH * self.rough.errors[i], size))

    def _varying(self, built: PopulationModel, name: str) -> Tensor:
        rough, is_log, j = self.rough, self.is_log(name), self.varying.index(name)
        spread, precision = rough.spread[j], rough.precision[:, j]
        error = 1 / np.sqrt(precision.mean())
        error = min(error, 1.0) if is_log else error  # more would allow absurd factors
        scatter = np.hypot(spread, error)
        labels = [f"{name}_{end}" for end in (("median", "log_sd") if is_log else ("mean", "sd"))]
        family = f"LogNormal(log({labels[0]})" if is_log else f"Normal({labels[0]}"
        built.priors.append((name, f"{family}, {labels[1]}), for each trajectory"))

        centre = self._centre(built, name, labels[0], _CENTRE_WIDTH * scatter)
        prior = make_prior(labels[1], f"HalfNormal({_SPREAD_WIDTH * scatter:.2g})")
        unsure = scatter**2 / spread / np.sqrt(2 * len(precision))
        built.priors.append((labels[1], str(prior)))
        width = _register(built, labels[1], within(prior, None, None), spread, unsure)
        if is_log:
            mean = pm.Deterministic(f"{name}_mean", centre * pt.exp(width**2 / 2))
            pm.Deterministic(f"{name}_sd", mean * pt.sqrt(pt.expm1(width**2)))
        middle = rough.centre[self.pooled.model.index(name)]
        variable = (pm.LogNormal if is_log else pm.Normal)(
            name,
            pt.log(centre) if is_log else centre,
            width,
            dims=TRAJECTORY,
            default_transform=PartlyCentred(is_log, middle, precision, rough.pull[:, j]),
        )
        start_at(variable, np.exp(rough.values[:, j]) if is_log else rough.values[:, j])
        return variable

    def _centre(self, built: PopulationModel, name: str, label: str, width: float) -> Tensor:
        """A shared parameter, or the centre of a population."""
        model = self.pooled.model
        i = model.index(name)
        start, error = self.rough.centre[i], self.rough.errors[i]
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
        built.priors.append((label, f"{prior}{cut}"))
        return _register(built, label, within(prior, low, high), start, error)


def _register(built: pm.Model, name: str, variable: Tensor, start: float, error: float) -> Tensor:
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
    added = [f"{name}_{end}" for name in chosen for end in ("mean", "sd", "median", "log_sd")]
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
