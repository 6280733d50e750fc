import warnings

import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.backend import numpy_backend


def test_each_window_is_the_fit_of_its_points(ou_path, monkeypatch):
    x, model = ou_path(5000, dt=0.1), bl.Model.load("vasicek")
    alone = bl.fit(model, bl.TimeSeries(x[1500:3500], dt=0.1), "exact")
    monkeypatch.setattr(numpy_backend, "FunctionGraph", None)  # nothing more is compiled
    table = bl.rolling(model, bl.TimeSeries(x, dt=0.1), 2000, 500, likelihood="exact")
    row = table.iloc[3]
    assert (len(table), row.t_start, row.t_end) == (7, 150, pytest.approx(349.9))
    assert list(row[["kappa", "alpha", "s"]]) == pytest.approx(list(alone.estimates))
    assert row.kappa_upper - row.kappa == pytest.approx(1.959964 * alone.std_errors["kappa"])
    assert [row.slope, row.slope_lower] == pytest.approx([-row.kappa, -row.kappa_upper])
    assert [row.fixed_point, row.fixed_point_upper] == pytest.approx([row.alpha, row.alpha_upper])


def test_a_window_that_fails_is_marked_and_the_rest_go_on(ou_path):
    x = ou_path(4000)
    x[1000:2000], x[2000:3000] = np.nan, 0.5
    with pytest.warns(bl.LangevinWarning, match="2 of 4 windows failed"):
        table = bl.rolling(bl.Model.load("ou"), bl.TimeSeries(x, dt=0.01), 1000, 1000)
    assert list(table["failed"]) == list(table["gamma"].isna()) == [False, True, True, False]
    assert "constant" in table["message"][2]


def test_the_slope_is_tracked_toward_a_fold():
    n, dt = 200_000, 0.01
    control, x = np.linspace(1, 0.04, n), np.ones(n)
    for i, kick in enumerate(0.003 * np.random.default_rng(0).standard_normal(n - 1)):
        x[i + 1] = x[i] + (control[i] - x[i] ** 2) * dt + kick
    with warnings.catch_warnings(action="ignore", category=bl.LangevinWarning):
        table = bl.rolling(bl.Model("r - x^2", "Q"), bl.TimeSeries(x, dt=dt), 2000, 10_000)
        linear = bl.rolling(bl.Model.load("vasicek"), bl.TimeSeries(x, dt=dt), 5000, 5000)
    for result in (table, linear):
        truth = -2 * np.sqrt(np.interp(result["t"], np.arange(n) * dt, control))
        error = (result["slope_upper"] - result["slope"]) / 1.96
        assert (np.abs(result["slope"] - truth) < 4 * error).all()
        assert result["slope_upper"].iloc[0] < result["slope_lower"].iloc[-1]
        assert ((result["slope_lower"] < truth) & (truth < result["slope_upper"])).mean() >= 0.8


def test_bad_windows_and_unsupported_models_are_refused(reference_series):
    with pytest.raises(bl.InputError, match="window"):
        bl.rolling(bl.Model.load("ou"), reference_series, 10**6)
    with pytest.raises(bl.InputError, match="vector state"):
        bl.rolling(bl.Model.load("damped-rotation"), reference_series, 100)
    with pytest.raises(bl.InputError, match="Rename"):
        bl.rolling(bl.Model("slope*x", "Q"), reference_series, 100)
