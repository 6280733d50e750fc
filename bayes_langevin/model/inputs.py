"""Values that a user gives for the inputs of a model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_langevin._types import Array
from bayes_langevin.errors import InputError, check_table, unknown

type InputValues = Mapping[str, ArrayLike] | pd.DataFrame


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
