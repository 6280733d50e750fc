"""Priors other than uniform: PyMC distributions, and their text form for files."""

import inspect
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pymc.distributions.transforms import _default_transform
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from bayes_langevin import formula
from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.errors import InputError, unknown, warn
from bayes_langevin.model import graph

_FAMILIES = {name: getattr(continuous, name) for name in continuous.__all__}
_STRAY = re.compile(r",\s*kwargs=0(?=\s*\))")  # which version 0.2 printed and saved by mistake


@dataclass(frozen=True)
class Prior:
    """`text` rebuilds the distribution, or is None if no plain call can."""

    text: str | None
    distribution: Tensor
    support: tuple[float, float]

    def log_density(self, value: Tensor) -> Tensor:
        """In the form that PyMC differentiates, which keeps its digits far out in a tail."""
        point = pt.dscalar()
        stable = rewrite_pregrad(pm.logp(self.distribution, point, warn_rvs=False))
        return pt.as_tensor(graph_replace(stable, {point: value}, strict=False))

    def __str__(self) -> str:
        return self.text or f"PyMC {self.distribution.owner.op.name or 'distribution'}"


def make_prior(name: str, given: Any) -> Prior:
    given = _STRAY.sub("", given) if isinstance(given, str) else given
    distribution = _from_text(name, given) if isinstance(given, str) else given
    operation = getattr(getattr(distribution, "owner", None), "op", None)
    if not isinstance(operation, pm.logprob.abstract.MeasurableOp) or not (
        distribution.ndim == 0 and distribution.dtype.startswith("float")
    ):
        raise InputError(
            f"The prior of {name} must be one continuous PyMC distribution made with .dist, "
            f'such as pm.Normal.dist(0, 1), or its text, "Normal(0, 1)". Got {given!r}.'
        )
    if _depends_on_variables(distribution):
        raise InputError(
            f"The prior of {name} depends on another random variable or on pm.Data, and a bl.Model "
            "takes only priors with fixed numbers. Write it in a pm.Model of your own, and pass "
            "it to bl.Langevin."
        )
    text = given.strip() if isinstance(given, str) else _to_text(distribution)
    return Prior(text, distribution, _support(distribution))


def as_it_acted(name: str, text: str) -> str:
    """A saved prior without the arguments that PyMC ignored, which version 0.2 let through."""
    label, _, given = _STRAY.sub("", text).removesuffix(")").partition("(")
    names = _parameter_names(_FAMILIES[label.removeprefix("pm.").removesuffix(".dist")])
    arguments = [argument.strip() for argument in given.split(",") if argument.strip()]
    keywords = {a.partition("=")[0].strip(): a for a in arguments if "=" in a}
    kept = [a for a in arguments if "=" not in a][: len(names)]
    kept += [argument for key, argument in keywords.items() if key in names]
    if len(kept) == len(arguments):
        return text
    acted = f"{label}({', '.join(kept)})"
    warn(
        f"The saved prior of {name}, {text}, has an argument that PyMC ignored, so any posterior "
        f"was drawn with {acted}. Write it with {', '.join(names)}, and fit and sample again."
    )
    return acted


def _depends_on_variables(distribution: Tensor) -> bool:
    """By its density, since the parts of a mixture are random inputs too."""
    point = pt.dscalar()
    sources = graph_inputs([rewrite_pregrad(pm.logp(distribution, point, warn_rvs=False))])
    return any(source is not point and not isinstance(source, Constant) for source in sources)


def _values(tensors: list[Tensor]) -> list[Array]:
    return compile_quickly([], tensors)()


def _support(distribution: Tensor) -> tuple[float, float]:
    transform = _default_transform(distribution.owner.op, distribution)
    if transform is None:
        return -np.inf, np.inf
    if distribution.owner.op.name == "vonmises":
        return -np.pi, np.pi
    ends = [
        transform.backward(graph.number(e), *distribution.owner.inputs) for e in (-1e300, 1e300)
    ]
    low, high = sorted(float(end if abs(end) < 1e299 else end * np.inf) for end in _values(ends))
    return low, high


def _from_text(name: str, text: str) -> Tensor:
    match = re.fullmatch(r"\s*(?:pm\.)?(\w+)(?:\.dist)?\((.*)\)\s*", text)
    if not match:
        raise InputError(f'Write the prior of {name} as in "Normal(0, 1)", got {text!r}.')
    if match[1] not in _FAMILIES:
        raise unknown("distribution", match[1], _FAMILIES)
    family, positional, keywords = _FAMILIES[match[1]], [], {}
    names = _parameter_names(family)
    try:
        for argument in filter(str.strip, match[2].split(",")):
            key, _, number = (part.strip() for part in argument.rpartition("="))
            value = float(number) if number in ("inf", "-inf") else formula.parse(number)
            if not isinstance(value, float):
                raise ValueError(f"{number!r} is not a number")
            if not key:
                positional.append(np.float64(value))
            elif key not in names:
                raise ValueError(f"it has no argument {key!r}")
            elif key in keywords:
                raise ValueError(f"{key} is given twice")
            else:
                keywords[key] = np.float64(value)
        if len(positional) > len(names):
            raise ValueError("it has too many arguments")
        return family.dist(*positional, **keywords)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"Cannot build the prior of {name}, {text!r}: {error}. Give the arguments that "
            f"pm.{match[1]} takes, as numbers: {', '.join(names) or 'it takes none'}."
        ) from None


def _parameter_names(family: Any) -> list[str]:
    """Those of the distribution. Its `dist` also takes any other argument, and ignores it."""
    parameters = inspect.signature(family.dist).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _arguments(distribution: Tensor) -> list[Array]:
    return _values(list(distribution.owner.op.dist_params(distribution.owner)))


def _to_text(distribution: Tensor) -> str | None:
    """A call that gives the same distribution. PyMC may store a rate as a scale, or reorder."""
    kind = type(distribution.owner.op)
    for label, family in _FAMILIES.items():
        if getattr(family, "rv_type", None) is not kind:
            continue
        try:
            held = [float(value) for value in _arguments(distribution)]
        except (AttributeError, TypeError):
            return None
        names = [n for n in _parameter_names(family) if n != "tau"]
        inverted = [*held[:-1], 1 / held[-1]] if held and held[-1] else held
        for values in (held, inverted, held[::-1]):
            call = ", ".join(f"{n}={v:.15g}" for n, v in zip(names, values, strict=False))
            try:
                rebuilt = _from_text("", f"{label}({call})")
            except InputError:
                continue
            if type(rebuilt.owner.op) is kind and np.allclose(_arguments(rebuilt), held, 1e-13, 0):
                return f"{label}({call})"
    return None
