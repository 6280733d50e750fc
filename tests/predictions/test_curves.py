import numpy as np
import pytest

import bayes_langevin as bl


def test_the_bands_of_a_formula_are_those_of_its_parameters(ou_fit, ou_posterior):
    table = bl.curves(ou_fit, ou_posterior, x=[-2, 0], level=0.9)
    names = [c + end for c in ("drift", "diffusion") for end in ("", "_lower", "_upper")]
    assert list(table) == ["x", *names]
    gamma, q = (
        [ou_fit.estimates[p], *np.quantile(ou_posterior.posterior[p], [0.05, 0.95])]
        for p in ("gamma", "Q")
    )
    assert table.iloc[0, 1:].tolist() == pytest.approx([*np.multiply(2, gamma), *q], rel=0.03)
    assert bl.curves(ou_fit)["x"].iloc[[0, -1]].tolist() == [
        ou_fit.data.x.min(),
        ou_fit.data.x.max(),
    ]


def test_a_place_outside_the_domain_spoils_no_other(ou_fit):
    model = bl.Model("-k*x", "Q*sqrt(x + 50)")
    with pytest.warns(bl.LangevinWarning):
        table = bl.curves(bl.fit(model, ou_fit.data), x=[-60, 0])
    assert table["diffusion_upper"].isna().tolist() == [True, False]


def test_an_input_is_held_at_its_median_and_has_a_column():
    model, u = bl.Model("u - k*x", "Q", inputs=["u"]), np.linspace(0, 4, 2001)
    fit = bl.fit(
        model, bl.simulate(model, {"k": 1, "Q": 1}, dt=0.1, seed=1, inputs={"u": u}), "exact"
    )
    [row] = bl.curves(fit, x=1).itertuples()
    assert (row.u, row.drift) == pytest.approx((2, 2 - fit.estimates["k"]), abs=0.01)


@pytest.mark.parametrize("x", ["many", [], [[1, 2]], [np.nan]])
def test_bad_places_are_refused(ou_fit, x):
    with pytest.raises(bl.InputError, match="x must be a finite number"):
        bl.curves(ou_fit, x=x)
