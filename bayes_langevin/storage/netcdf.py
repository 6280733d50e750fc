"""A fit and its posterior in one netCDF file. See docs/reference/saved-results.md."""

import json
import os
from dataclasses import fields, replace
from importlib.metadata import version
from pathlib import Path

import numpy as np
import xarray as xr

from bayes_langevin.bayes.sampling import draws_of
from bayes_langevin.data.blocks import AbsentSource, ArraySource
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.summary import Summary
from bayes_langevin.data.trajectories import numbered
from bayes_langevin.diagnostics.result import Result
from bayes_langevin.errors import InputError, warn
from bayes_langevin.estimation.fit import Fit, as_fit, result_of
from bayes_langevin.likelihoods import find_likelihood
from bayes_langevin.likelihoods.base import Statistics, unverified
from bayes_langevin.likelihoods.objective import Objective
from bayes_langevin.model.model import specification_from
from bayes_langevin.model.specification import Specification
from bayes_langevin.optimize.maximum import Maximum
from bayes_langevin.storage.atomic import atomic
from bayes_langevin.storage.checksums import CHECKSUMS, DamagedError, decode, encode
from bayes_langevin.storage.findings import findings_as_text, with_findings

FORMAT = 3
MAX_VALUES = 50_000_000
"""A longer series is left out of the file; its statistics are enough for intervals and sampling."""

_OWN_GROUPS = ("fit", "statistics", "series")
_RIVAL_FIELDS = ("theta", "value", "basis", "lower", "upper", "held")
_OWN_ATTRS = ("bayes_langevin_format", "versions", CHECKSUMS)
_LIBRARIES = ("bayes-langevin", "pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy")


def save(
    path: str | os.PathLike[str],
    fit: Fit,
    posterior: xr.DataTree | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write a fit, with its model and data, and its posterior to a netCDF file that ArviZ opens.

    Parameters
    ----------
    path : path
    fit : Fit
        A series of more than 50 million values is stored only as its statistics.
    posterior : xarray.DataTree, optional
    overwrite : bool
        Whether an existing file may be replaced. The write is atomic either way.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError('The path comes first: bl.save("run.nc", fit, posterior).')
    contents = encode(as_tree(result_of(fit), posterior))
    with atomic(path, overwrite) as draft:
        draft.write_bytes(contents)


def as_tree(result: Result, posterior: xr.DataTree | None) -> xr.DataTree:
    """The groups of a saved result."""
    groups: dict[str, xr.Dataset] = {"/": xr.Dataset()}
    if posterior is not None:
        draws_of(result, posterior)
        groups = {name.strip("/") or "/": group for name, group in posterior.to_dict().items()}
    versions = json.dumps({name: version(name) for name in _LIBRARIES})
    groups["/"] = groups["/"].assign_attrs(bayes_langevin_format=FORMAT, versions=versions)
    groups |= {
        "fit": _fit_group(result),
        "statistics": _statistics_group(result),
        "series": _series_group(result.data.plain),
    }
    return xr.DataTree.from_dict(groups)


def load(path: str | os.PathLike[str]) -> tuple[Fit, xr.DataTree | None]:
    """Read what `save` wrote.

    Returns
    -------
    fit : Fit
    posterior : xarray.DataTree or None
    """
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        tree = decode(Path(path))
        if (found := tree.attrs["bayes_langevin_format"]) > FORMAT:
            raise InputError(
                f"{path} has format {found}, and this version reads up to {FORMAT}. "
                "Upgrade bayes_langevin."
            )
        result = _read_result(tree)
    except InputError:
        raise
    except DamagedError as error:
        raise InputError(
            f"{path} was damaged or edited after it was saved ({error}). Restore it from a copy, "
            "or fit again."
        ) from None
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise InputError(
            f"{path} is not a whole result of bayes_langevin ({type(error).__name__}: {error}). "
            "Give a file written by bl.save or --out."
        ) from error
    [value] = result.objective.values(result.maximum.theta[None])
    if not abs(value - result.maximum.value) <= 1e-3 + 1e-12 * abs(value):
        warn(
            f"{path} records L = {result.maximum.value:.4f}, but its contents give {value:.4f}. "
            "Fit again."
        )
    posterior = tree.drop_nodes(_OWN_GROUPS)
    posterior.attrs = {key: value for key, value in tree.attrs.items() if key not in _OWN_ATTRS}
    return as_fit(result), posterior if posterior.children else None


def _model_table(model: Specification) -> dict[str, object]:
    """The arguments of `Model`, as JSON can hold them."""
    texts = [term.text for term in model.equation.every_term]
    texts += [p.text for p in model.priors.values()]
    if None in texts and not model.equation.splines:
        raise InputError(
            "The model holds a Python function or a prior that no text can express, so it cannot "
            "be saved. Write it as a formula, or save the draws alone with posterior.to_netcdf."
        )
    return model.arguments()


def _fit_group(result: Result) -> xr.Dataset:
    maximum = result.maximum
    columns = {
        "estimate": maximum.theta,
        "std_error": maximum.errors,
        "lower_bound": maximum.lower,
        "upper_bound": maximum.upper,
        "at_bound": maximum.held,
        "step_bias": result.step_bias,
    }
    variables: dict[str, object] = {name: ("parameter", column) for name, column in columns.items()}
    variables["basis"] = ("parameter", "direction"), maximum.basis
    attrs = {
        "start": json.dumps(dict(result.model.start)),
        "derived": json.dumps(dict(result.model.derived)),
        "rivals": json.dumps([_rival_table(rival) for rival in maximum.rivals]),
        "model": json.dumps(_model_table(result.model)),
        "likelihood": result.likelihood.name,
        "log_likelihood": maximum.value,
        "warnings": json.dumps(result.warnings),
        "version": result.version,
        "findings": findings_as_text(result, _is_kept(result.data)),
    }
    return xr.Dataset(variables, {"parameter": list(result.model.parameters)}, attrs)


def _rival_table(rival: Maximum) -> dict[str, object]:
    return {name: np.asarray(getattr(rival, name)).tolist() for name in _RIVAL_FIELDS}


def _statistics_group(result: Result) -> xr.Dataset:
    statistics = result.objective.statistics
    variables = {
        name: ([f"{name}_axis{i}" for i in range(np.ndim(array))], array)
        for name, array in statistics.arrays.items()
    }
    texts = [finding.text for finding in statistics.findings]
    attrs = {"description": statistics.description, "doubts": json.dumps(texts)}
    return xr.Dataset(variables, attrs=attrs)


def _is_kept(data: Recording) -> bool:
    return len(data) * data.n_variables <= MAX_VALUES and not data.is_absent


def _series_group(data: Recording) -> xr.Dataset:
    about = {
        "names": data.names,
        "dt": data.dt,
        "time_unit": data.time_unit,
        "n_trajectories": data.n_trajectories,
        "labels": data.labels,
        "notes": data.notes,
        "partial": data.is_partial,
        "summary": {key: np.asarray(value).tolist() for key, value in vars(data.summary).items()},
    }
    variables: dict[str, object] = {}
    if _is_kept(data):
        blocks = [(block, int(block.start > 0)) for block in data.blocks()]
        variables["values"] = (
            ("row", "column"),
            np.concatenate([b.x[shared:] for b, shared in blocks]),
        )
        if blocks[0][0].t is not None:
            variables["times"] = "row", np.concatenate([b.times()[shared:] for b, shared in blocks])
        if names := data.input_names:
            about["inputs"] = names
            signals = [np.column_stack([*b.inputs.values()])[shared:] for b, shared in blocks]
            variables["inputs"] = ("row", "input"), np.concatenate(signals)
    return xr.Dataset(variables, attrs={"about": json.dumps(about)})


def _read_series(group: xr.Dataset) -> Recording:
    about = json.loads(group.attrs["about"])
    details = (
        tuple(about["names"]),
        about["time_unit"],
        tuple(about.get("labels") or numbered(about["n_trajectories"])),
        tuple(about["notes"]),
    )
    if "values" in group:
        t = group["times"].values if "times" in group else None
        inputs = {
            name: group["inputs"].values[:, i] for i, name in enumerate(about.get("inputs", ()))
        }
        source = ArraySource(
            group["values"].values, t, about["dt"], 0, inputs, about.get("partial", False)
        )
        return Recording.open(source, about["dt"], *details)
    held = [about["summary"][field.name] for field in fields(Summary)]
    summary = Summary(*(np.array(value) if isinstance(value, list) else value for value in held))  # type: ignore[arg-type]
    return Recording(AbsentSource(), summary, about["dt"], *details)


def _read_rival(maximum: Maximum, table: dict[str, object]) -> Maximum:
    theta, value, basis, lower, upper, held = (np.array(table[name]) for name in _RIVAL_FIELDS)
    return Maximum(maximum.objective, theta, float(value), basis, lower, upper, held)


def _read_result(tree: xr.DataTree) -> Result:
    group, stored = tree["fit"].to_dataset(), tree["statistics"].to_dataset()
    table = json.loads(group.attrs["model"])
    if table.get("priors"):
        from bayes_langevin.model.priors import as_it_acted  # which loads PyMC

        table["priors"] = {name: as_it_acted(name, text) for name, text in table["priors"].items()}
    model = specification_from(table)
    order = tuple(str(name) for name in group["parameter"].values)
    if sorted(order) != sorted(model.parameters):
        raise ValueError("the parameters are not those of the model")
    # A Python function had its own order of parameters.
    model = replace(model, equation=replace(model.equation, parameters=order))
    arrays = {str(name): array.values for name, array in stored.data_vars.items()}
    found = tuple(unverified(text, "") for text in json.loads(stored.attrs["doubts"]))
    statistics = Statistics(arrays, stored.attrs["description"], None, found)
    likelihood = find_likelihood(group.attrs["likelihood"]).serving(model.equation)
    statistics = likelihood.migrated(
        model.equation, statistics, tree.attrs["bayes_langevin_format"]
    )
    data = _read_series(tree["series"].to_dataset()).with_periods(model.equation.reading_periods)
    maximum = Maximum(
        Objective(model.equation, likelihood, data, statistics),
        group["estimate"].values,
        float(group.attrs["log_likelihood"]),
        group["basis"].values,
        group["lower_bound"].values,
        group["upper_bound"].values,
        group["at_bound"].values,
    )
    rivals = (_read_rival(maximum, table) for table in json.loads(group.attrs.get("rivals", "[]")))
    maximum = replace(maximum, rivals=tuple(rivals))
    model = model.starting_at(json.loads(group.attrs.get("start", "{}")))
    model = model.deriving(json.loads(group.attrs.get("derived", "{}")))
    result = Result(model, maximum, (), group.attrs["version"])
    step_bias, warnings = group["step_bias"].values, json.loads(group.attrs["warnings"])
    return with_findings(result, group.attrs.get("findings", "{}"), step_bias, warnings)
