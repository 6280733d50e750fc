import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_langevin as bl
from bayes_langevin.formula import FUNCTIONS, parse

TEXT = pd.DataFrame({"Close ($)": [1, 4, np.nan, 2, 8], "y": [3, 0, 1, 2, 5]}).to_csv(index=False)


@pytest.mark.parametrize("formula", ["log(x)", "ln(Close)"])
def test_a_transform_is_applied_and_printed(formula, read):
    data = read(TEXT, "close", dt=1, transform=formula)
    assert_allclose(data.x, np.log([1, 4, np.nan, 2, 8]))
    assert data.names[0].endswith("(Close)")
    assert f"transform: {formula}" in repr(data)


def test_one_transform_serves_each_column_and_several_may_mix_them(read):
    plain = read(TEXT, [0, 1], dt=1).x
    assert_allclose(read(TEXT, [0, 1], dt=1, transform="0.16*x").x, 0.16 * plain)
    mixed = read(TEXT, [0, 1], dt=1, transform=["Close + y", "-x"]).x
    assert_allclose(mixed, np.column_stack([plain.sum(axis=1), -plain[:, 1]]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_the_value_that_it_has_in_a_model(name, read):
    two = name in ("arctan2", "minimum", "maximum")
    formula = f"x + {name}(x{' + 1' * (name == 'arccosh')}{', 0.4' * two})"
    expected = [parse(formula, {"x": value}) for value in (0.2, 0.5, 0.7)]
    assert_allclose(read("0.2\n0.5\n0.7\n", dt=1, transform=formula).x, expected)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ("log(x)", "no finite value at y = 0, point 2.*missing=0"),
        ("a*x", "names a. Write it in x or y"),
        ("2", "is a constant"),
        ("log x", "Cannot read the formula"),
        (["x", "x"], "received 2"),
        (np.log, "must be a formula"),
    ],
)
def test_a_transform_that_cannot_hold_is_refused(transform, message, read):
    with pytest.raises(bl.InputError, match=message):
        read(TEXT, "y", dt=1, transform=transform)
