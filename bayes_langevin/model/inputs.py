"""A model's inputs, which are measured signals, and the values that a user gives for them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_langevin._types import Array, Arrays
from bayes_langevin.errors import InputError, check_names, check_table, listed, unknown
from bayes_langevin.model.part import Part
from bayes_langevin.text import Fields

type Interpolation = str | Mapping[str, str]
type InputValues = Mapping[str, ArrayLike] | pd.DataFrame


@dataclass(frozen=True)
class Inputs(Part):
    """The `drivers` are those of the `names` that act on the state or enter a reading. The others
    only set the noise of a reading.

    From one stamp to the next, a driver follows a straight line if it is `interpolated`, and is
    held otherwise. The user has said so of those `known_held`; for the rest it is an assumption.
    """

    names: tuple[str, ...] = ()
    drivers: tuple[str, ...] = ()
    interpolated: tuple[str, ...] = ()
    known_held: tuple[str, ...] = field(default=(), compare=False)

    @property
    def held(self) -> list[str]:
        return [name for name in self.drivers if name not in self.interpolated]

    def arguments(self) -> dict[str, object]:
        ways = dict.fromkeys(self.known_held, "hold") | dict.fromkeys(self.interpolated, "linear")
        return {"inputs": self.names, "interpolation": ways or None}

    def fields(self, inputs: Collection[str]) -> Fields:
        ways = (self.held, "held"), (self.interpolated, "linear")
        uses = [f"{', '.join(names)}, {way} from stamp to stamp" for names, way in ways if names]
        return [("inputs", "; ".join(uses))] if uses else []

    def sentences(self) -> list[str]:
        ways = (self.held, "held"), (self.interpolated, "interpolated")
        return [f"We {how} the measured {listed(u)} between samples." for u, how in ways if u]

    def slopes(self, values: Arrays, t: Array) -> list[Array]:
        """Of each interpolated input, from each of the times (..., n) to the next; 0 at the end."""
        waits, slopes = np.diff(t, append=t[..., -1:]), []
        for name in self.interpolated:
            signal = np.broadcast_to(values[name], t.shape)
            change = np.diff(signal, append=signal[..., -1:])
            slopes.append(np.nan_to_num(change / np.where(waits > 0, waits, np.inf)))
        return slopes

    def between(self, values: Arrays, t: Array, rows: Array, times: Array) -> Arrays:
        """At `times`, each of which lies in the step that begins at one of the `rows` of `t`."""
        lines = {name: np.interp(times, t, values[name]) for name in self.interpolated}
        return {name: signal[rows] for name, signal in values.items()} | lines


def make_inputs(
    given: Sequence[str] | None,
    interpolation: Interpolation | None,
    used: Collection[str],
    driving: Collection[str],
    taken: Collection[str],
) -> Inputs:
    """`used` are the names in all formulas, and `driving` those outside the measurement noise."""
    if isinstance(given, list) and (places := [name for name in given if str(name).isdigit()]):
        raise InputError(
            f"The input in column {places[0]} needs a name: read it with inputs="
            f'{{"u": {places[0]}}} (--input u={places[0]}), and use that name in the model.'
        )
    names = () if given is None else check_names("inputs", given)
    for name in names:
        if name in taken:
            raise InputError(
                f"The input {name} has the name of a variable, a constant or the time t. "
                "Give it a name of its own."
            )
        if name not in used:
            raise InputError(
                f"The model does not use the input {name}. Name it in a formula or as the "
                "measurement_noise, or leave it out of inputs (--input)."
            )
    drivers = tuple(name for name in names if name in driving)
    ways = _ways(interpolation, drivers)
    linear, held = (tuple(u for u in drivers if ways.get(u) == way) for way in ("linear", "hold"))
    return Inputs(names, drivers, linear, held)


def _ways(interpolation: Interpolation | None, drivers: tuple[str, ...]) -> Mapping[str, str]:
    if interpolation is None:
        return {}
    for way in interpolation.values() if isinstance(interpolation, Mapping) else [interpolation]:
        if way not in ("hold", "linear"):
            raise unknown("interpolation", way, ("hold", "linear"))
    if not drivers and interpolation != "hold":
        raise InputError(
            "interpolation is for inputs that act on the state, and the model has none. Name them "
            "in inputs (--input), or leave it out."
        )
    if not isinstance(interpolation, Mapping):
        return dict.fromkeys(drivers, interpolation)
    for name in interpolation:
        if name not in drivers:
            raise unknown("input in interpolation,", name, drivers)
    return interpolation


def check_values(given: InputValues | None, names: Sequence[str]) -> dict[str, Array]:
    """Finite numbers for each of the inputs with these names, all in one shape."""
    table = check_table("inputs", dict(given.items()) if isinstance(given, pd.DataFrame) else given)
    if table and not names:
        raise InputError("The formulas of this model have no inputs. Leave out inputs.")
    for name in table:
        if name not in names:
            raise unknown("input", name, names)
    values = []
    for name in names:
        if name not in table:
            raise InputError(
                f"No value for the input {name}. "
                f'Give inputs={{"{name}": ...}} (--input {name}=...).'
            )
        try:
            values.append(np.asarray(table[name], dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"The input {name} must be a number, or an array of them.") from None
        if not (values[-1].size and np.isfinite(values[-1]).all()):
            raise InputError(f"The input {name} needs finite values. Fill in or leave out others.")
    try:
        return dict(zip(names, np.broadcast_arrays(*values), strict=True))
    except ValueError:
        shapes = ", ".join(f"{n} {v.shape}" for n, v in zip(names, values, strict=True))
        raise InputError(f"The inputs differ in shape: {shapes}. Give them in one.") from None
