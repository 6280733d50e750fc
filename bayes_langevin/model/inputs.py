"""A model's inputs, which are measured signals, and the values that a user gives for them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError, check_names, check_table, listed, unknown
from bayes_langevin.model.part import Part
from bayes_langevin.text import Fields

type InputValues = Mapping[str, ArrayLike] | pd.DataFrame


@dataclass(frozen=True)
class Inputs(Part):
    """The `drivers` are those of the `names` that act on the state or enter a reading. The others
    only set the noise of a reading."""

    names: tuple[str, ...] = ()
    drivers: tuple[str, ...] = ()

    def arguments(self) -> dict[str, object]:
        return {"inputs": self.names}

    def fields(self, inputs: Collection[str]) -> Fields:
        return (
            [("inputs", f"{', '.join(self.drivers)}, held from stamp to stamp")]
            if self.drivers
            else []
        )

    def sentences(self) -> list[str]:
        if not self.drivers:
            return []
        return [f"We held the measured {listed(self.drivers)} between samples."]


def make_inputs(
    given: Sequence[str] | None,
    used: Collection[str],
    driving: Collection[str],
    taken: Collection[str],
) -> Inputs:
    """`used` are the names in all formulas, and `driving` those outside the measurement noise."""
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
    return Inputs(names, tuple(name for name in names if name in driving))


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
