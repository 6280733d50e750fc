import warnings

import numpy as np
import pytest

import bayes_langevin as bl

pytestmark = pytest.mark.filterwarnings("ignore:The step is too coarse")


@pytest.mark.parametrize("seed", range(6))
def test_white_noise_bounds_the_rate_from_below_only(seed):
    data = bl.TimeSeries(np.random.default_rng(seed).standard_normal(1000), dt=1)
    with warnings.catch_warnings(action="ignore"):
        try:
            said = " ".join(bl.fit(bl.Model.load("vasicek"), data, "exact").warnings)
        except bl.FitError as error:
            said = str(error)
    assert "uncorrelated, which bounds the rate of relaxation (set by kappa) from below" in said


def test_a_noise_that_vanishes_at_the_first_time_blames_that_time(ou_path, tmp_path):
    t = 0.01 * np.arange(2000)
    x = 1 + np.cumsum(np.append(0, t[:-1] * np.random.default_rng(0).normal(0, 0.1, 1999)))
    file, model = tmp_path / "x.csv", bl.Model("v", sigma="s*t")
    np.savetxt(file, np.column_stack([t, x]), delimiter=",", header="t,x", comments="")
    with pytest.raises(
        bl.InputError, match=r"not positive at t = 0,.*1 point, in row 1 .*time_range"
    ):
        bl.fit(model, bl.read(file))
    fit = bl.fit(model, bl.read(file, time_range=(0.005, None)))
    assert abs(fit.estimates["s"] - 1) < 3 * fit.std_errors["s"]


@pytest.mark.parametrize("drift", ["k*(m - x)", "k*(m - x) + b*t"])
def test_zeros_are_counted_and_placed_even_if_the_sketch_misses_them(drift, ou_path, tmp_path):
    x = np.exp(ou_path(30_000, q=0.1))
    x[[1001, 1004, 20_003]] = 0
    file, model = tmp_path / "x.txt", bl.Model(drift, sigma="s*sqrt(x)")
    np.savetxt(file, x, fmt="%.6f")
    where = r"at x = 0,.*3 points, the first in row 1,002 of the series \(t = 10.01\).*--missing 0"
    with pytest.raises(bl.InputError, match=where):
        bl.fit(model, bl.read(file, dt=0.01))
    with warnings.catch_warnings(action="ignore"):
        assert bl.fit(model, bl.read(file, dt=0.01, missing="0")).n_transitions == 29_999 - 6
