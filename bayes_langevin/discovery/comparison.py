"""Several models of one series, ranked by AIC, BIC or LOO, with likelihood-ratio tests."""

import warnings
from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayes_langevin._types import Array
from bayes_langevin.bayes.predictive import MAX_BYTES, add_log_likelihood
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.drive import Drive
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.selection import counting_partial_points, held_part
from bayes_langevin.data.sums.compression import sketch
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, warn
from bayes_langevin.estimation.fit import Fit, result_of
from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import evaluate, make_term
from bayes_langevin.optimize.initial_values.candidates import best_start
from bayes_langevin.optimize.scoring import Linearisation

_MOST_EXTRA = 6  # parameters, each of which doubles the search
_PLACES = 20  # random states at which two sets of formulas must agree
_ROUND_OFF = 1e-12
_SCORING_STEPS = 8  # from a good start: where one model holds the other, each doubles the digits
_MATCHED = 1e-5  # the relative distance between two curves that are the same


def compare_models(
    fits: Mapping[str, Fit],
    posteriors: Mapping[str, xr.DataTree] | None = None,
    *,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Rank fits to the same series.

    Parameters
    ----------
    fits : dict of Fit, by name
    posteriors : dict of xarray.DataTree, optional
        One for each fit. With them, PSIS-LOO is computed by ArviZ and sets the order.
    max_bytes : int
        The limit on one pointwise log-likelihood, as in `add_log_likelihood`.

    Returns
    -------
    pandas.DataFrame
        By name, best first: `likelihood`, `n_parameters`, `log_likelihood`, `aic`, `delta_aic`,
        `bic`, `delta_bic`. Where another of the models is a special case of this one, `nested`
        names the largest such, and `lr_statistic`, `lr_dof` and `p_value` test it against this
        one; the p-value is too large if the special case lies on a bound. Models that differ in
        their number of regimes get no such test, since χ² does not hold: go by BIC. With posteriors
        also `elpd_loo`, `p_loo`, `delta_loo`, its standard error `delta_loo_se`, and `pareto_k`.
        Smooth curves count their effective parameters, and take part in no ratio test.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('Give the fits as a dict by name: {"ou": fit1, "well": fit2}.')
    results = {name: result_of(fit) for name, fit in fits.items()}
    (first, reference), *others = results.items()
    for name, other in others:
        if other.data is not reference.data and not _same_data(other.data, reference.data):
            raise InputError(
                f"{name!r} and {first!r} were fitted to different data, so their likelihoods "
                "cannot be compared. Fit every model to the same series, with the same step. "
                "Where an input is missing, mark the value as missing for all of them."
            )
    values = _on_the_same_readings(results, pointwise=posteriors is not None)
    table = pd.DataFrame(
        [
            (r.likelihood.name, r.maximum.effective_parameters, values[n])
            for n, r in results.items()
        ],
        pd.Index(list(fits), name="model"),
        ["likelihood", "n_parameters", "log_likelihood"],
    )
    for name, penalty in (("aic", 2), ("bic", np.log(reference.data.n_transitions))):
        table[name] = penalty * table["n_parameters"] - 2 * table["log_likelihood"]
        table[f"delta_{name}"] = table[name] - table[name].min()
    tests = [_ratio_test(name, results, values) for name in results]
    table[["nested", "lr_statistic", "lr_dof", "p_value"]] = pd.DataFrame(tests, table.index)
    if posteriors is None:
        return table.sort_values("aic", kind="stable")
    if not isinstance(posteriors, Mapping) or set(posteriors) != set(fits):
        raise InputError(f"Give a posterior for each fit, by the same names: {', '.join(fits)}.")
    return table.join(_loo(fits, posteriors, max_bytes)).sort_values("delta_loo", kind="stable")


def _on_the_same_readings(results: Mapping[str, Result], pointwise: bool) -> dict[str, float]:
    """L by name. A filter may have terms that the others lack, as it runs through gaps or knows
    the initial state; and it lacks some if it needs several readings to learn a diffuse one."""
    values = {name: result.maximum.log_likelihood for name, result in results.items()}
    own = {name: r.objective.terms_by_reading(r.maximum.theta) for name, r in results.items()}
    if all(terms is None for terms in own.values()):
        return values
    every = {name: _plain_terms(results[name]) if t is None else t for name, t in own.items()}
    if len({terms.shape for terms in every.values()}) > 1:
        raise InputError("The series differ in their rows. Fit every model to the same series.")
    common = np.isfinite(list(every.values())).all(axis=0)
    if any(terms is None for terms in own.values()):  # those have one term for a whole point
        common &= common.all(axis=1, keepdims=True)
    further = {name: terms[np.isfinite(terms) & ~common] for name, terms in every.items()}
    most = max(further, key=lambda name: len(further[name]))
    if not len(further[most]):
        return values
    fact = (
        f"{most!r} also predicts {len(further[most]):,} readings after a gap, beside a missing "
        "component or at the start, which not all of the models do"
    )
    if pointwise:
        raise InputError(f"{fact}, so LOO cannot compare them. Leave out the posteriors.")
    warn(f"{fact}. Those are left out of each log_likelihood here, so that they can be compared.")
    return {name: values[name] - further[name].sum() for name in results}


def _plain_terms(result: Result) -> Array:
    """As `Likelihood.terms_by_reading`, with the term of a point shared among its readings."""
    data, statistics = held_part(result.data, len(result.data)), result.objective.statistics
    theta, terms = result.maximum.theta, np.full(data.x.shape, np.nan)
    [points] = result.likelihood.pointwise(result.equation, data, statistics, theta[None])
    terms[data.transition_rows() + 1] = points[:, None] / data.n_variables
    return terms


def _same_data(first: Recording, second: Recording) -> bool:
    if first.is_partial != second.is_partial:
        first, second = (counting_partial_points(data, False) for data in (first, second))
    if first.circles and second.circles and first.circles.periods != second.circles.periods:
        return False  # densities on different circles
    first, second = first.plain, second.plain

    def moments(block: Block) -> Array:
        steps = block.transitions()
        weighted = np.abs(steps.dx) * np.abs(steps.x) / steps.tau[:, None]
        return np.array([np.nansum(part) for part in (steps.dx**2, weighted, np.abs(steps.x))])

    def fingerprint(data: Recording, deep: bool) -> Array:
        s = data.summary
        outline = [s.n_transitions, s.duration, s.minimum.sum(), s.maximum.sum(), data.n_variables]
        return np.append(outline, data.reduce(moments) if deep else [])

    deep = not (first.is_absent or second.is_absent)
    return np.allclose(fingerprint(first, deep), fingerprint(second, deep), rtol=1e-9, atol=0)


def _ratio_test(
    own: str, fits: Mapping[str, Result], values: Mapping[str, float]
) -> tuple[str | None, float, float, float]:
    full = fits[own]
    by_size = sorted(
        fits.items(), key=lambda item: (-len(item[1].model.parameters), -item[1].maximum.value)
    )
    for name, small in by_size:
        dof = len(full.model.parameters) - len(small.model.parameters)
        if dof > 0 and _is_nested(small, full):
            statistic = max(2 * (values[own] - values[name]), 0.0)
            return name, statistic, dof, float(special.chdtrc(dof, statistic))
    return None, np.nan, np.nan, np.nan


def _is_nested(small: Result, full: Result) -> bool:
    """Whether `full` can match the fitted curves of `small`, with every parameter determined."""
    inner, outer = small.equation, full.equation
    likelihoods = [small.likelihood, full.likelihood]
    alike = not any(one.assumes_small_step for one in likelihoods) or (
        small.likelihood == full.likelihood
        and (
            not likelihoods[0].support.bins
            or small.objective.statistics.description == full.objective.statistics.description
        )
    )
    unread = full.data.is_absent
    if inner.jumps != outer.jumps:  # at a rate of 0 the size is idle, so χ² does not hold
        return False
    if _regimes_of(inner) != _regimes_of(outer):  # likewise the rates, if two regimes are alike
        return False
    if inner.splines or outer.splines:  # nor does it under a penalty
        return False
    if not alike or unread or inner.variables != outer.variables or inner.periods != outer.periods:
        return False
    ways = [[u in e.signals.interpolated for u in inner.drivers] for e in (inner, outer)]
    if not set(inner.drivers) <= set(outer.drivers) or ways[0] != ways[1]:
        return False
    if _start_of(inner) != _start_of(outer):
        return False
    if small.data.is_partial or not (inner.shows_its_steps and outer.shows_its_steps):
        return _is_nested_by_name(small, full)
    if inner.observation.noise and not outer.observation.noise:
        return False
    rows = sketch(full.data, inner.is_driven or outer.is_driven)
    drift, diffusion = (
        part[0] for part in inner.evaluate(rows.x, rows.drive, small.maximum.theta[None])
    )
    ideal, (lower, upper) = rows.following(drift, diffusion), full.model.box()
    try:
        theta = best_start(outer, full.data, ideal, lower, upper)
        for _ in range(_SCORING_STEPS):
            local = Linearisation.at(outer, ideal, theta)
            theta = (theta + local.step(local.misfit(), 1e-22)).clip(lower, upper)
    except (InputError, np.linalg.LinAlgError):
        return False
    ignored = ~np.isin(outer.parameters, [name for term in outer.terms for name in term.names])
    return local.distance(drift, diffusion) < _MATCHED and not local.confounded(ignored).any()


def _regimes_of(equation: Equation) -> object:
    """Their number, and what is known of them."""
    return equation.regimes and (equation.regimes.count, equation.regimes.known)


def _start_of(equation: Equation) -> object:
    """The law of the initial state, and which variables are given."""
    return equation.initial and (equation.initial.law, {g.variable for g in equation.given_starts})


def _is_nested_by_name(small: Result, full: Result) -> bool:
    """Whether `full` becomes `small` when its further parameters are 0, 1 or a known noise, with
    each of them still having an effect. The others must have the same names in both."""
    inner, outer = small.equation, full.equation
    extra = [name for name in outer.parameters if name not in inner.parameters]
    sensors = [
        (e.variables, e.readings, e.observation.exposure, {*e.inputs} - {*e.drivers})
        for e in (inner, outer)
    ]
    shared = set(inner.parameters) <= set(outer.parameters)
    if sensors[0] != sensors[1] or not shared or len(extra) > _MOST_EXTRA:
        return False
    estimates = dict(zip(inner.parameters, small.maximum.theta, strict=True))
    random = np.random.default_rng(1)
    inputs = {name: random.uniform(0.1, 7, _PLACES) for name in (*inner.inputs, *outer.inputs)}
    drive = Drive(np.linspace(0.1, 7, _PLACES), inputs)
    target = _formulas(inner, estimates, drive)
    known = {term.recipe for term in inner.observation.noise if isinstance(term.recipe, float)}

    def matches(values: dict[str, float]) -> bool:
        return np.allclose(_formulas(outer, values, drive), target, rtol=_ROUND_OFF, atol=0)

    for fixed in product({0.0, 1.0} | known, repeat=len(extra)):
        values = estimates | dict(zip(extra, fixed, strict=True))
        moved = [values | {name: values[name] + full.std_errors[name]} for name in extra]
        if matches(values) and not any(map(matches, moved)):
            return True
    return False


def _formulas(equation: Equation, values: dict[str, float], drive: Drive) -> Array:
    """D1, D2 and the readings at places of many sizes, their noise, and the initial values."""
    sizes = np.random.default_rng(0).uniform(-9, 3, (_PLACES, 1))
    x = 10.0**sizes * np.linspace(1, 2, equation.dimension)
    if equation.regimes:
        x[:, -1] = 1 + np.arange(_PLACES) % equation.regimes.count
    theta = np.array([[values[name] for name in equation.parameters]])
    noise = equation.observation.noise or (make_term("noise", 0, {}),) * len(equation.readings)
    given = sorted(equation.given_starts, key=lambda start: start.variable)
    symbols = equation.values(x, drive, theta[0])
    errors = np.abs(evaluate([*noise, *(start.deviation for start in given)], symbols))
    means = [evaluate([start.mean], symbols) for start in given]
    parts = [*equation.evaluate(x, drive, theta), equation.read(x, drive, theta), errors, *means]
    return np.nan_to_num(np.concatenate(parts, axis=None))


def _loo(
    fits: Mapping[str, Fit], posteriors: Mapping[str, xr.DataTree], max_bytes: int
) -> pd.DataFrame:
    from arviz_stats import compare, loo

    results, worst = {}, {}
    for name, fit in fits.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Estimated shape parameter")  # said below, by name
            pointwise = add_log_likelihood(fit, posteriors[name], max_bytes=max_bytes)
            results[name] = result = loo(pointwise, pointwise=True)
        worst[name] = float(result.pareto_k.max())
        if worst[name] > result.good_k:
            warn(
                f"LOO is unreliable for {name!r}: a Pareto k is {worst[name]:.2f} (threshold "
                f"{result.good_k:.2f}), so single transitions sway the fit. Look for outliers."
            )
    # The weights are not shown, and these cost least.
    table = compare(results, method="pseudo-BMA", round_to="none")
    columns = {
        "elpd_loo": table["elpd"],
        "p_loo": table["p"],
        "delta_loo": table["elpd_diff"].abs(),
        "delta_loo_se": table["dse"],
        "pareto_k": pd.Series(worst),
    }
    return pd.DataFrame(columns, dtype=float)
