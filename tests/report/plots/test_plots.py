import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_langevin as bl


@pytest.fixture(autouse=True)
def close_figures():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def line(axis, start):
    return next(line for line in axis.lines if line.get_label().startswith(start)).get_data()


def test_the_fit_is_drawn_on_the_given_axes(ou_fit, ou_posterior):
    given = plt.subplots(2)[1]
    axes = bl.plot_fit(ou_fit, ou_posterior, ax=given)
    assert list(axes) == list(given)
    x, drift = line(axes[0], "fit (")
    np.testing.assert_allclose(drift, -ou_fit.estimates["gamma"] * x)
    with pytest.raises(bl.InputError, match="2 axes"):
        bl.plot_fit(ou_fit, ax=given[0])


def test_the_points_of_an_exact_fit_are_free_of_the_step_bias(ou_path):
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(ou_path(20_000, dt=1), dt=1), "exact")
    axis = bl.plot_fit(fit)[1]
    assert np.median(line(axis, "fit + binned")[1]) == pytest.approx(1, abs=0.06)
    assert np.median(line(axis, "plain bins")[1]) == pytest.approx(0.432, abs=0.03)


def test_intervals_are_drawn_between_their_ends(ou_fit, ou_posterior):
    table = bl.compare_intervals(ou_fit, ou_posterior)
    drawn = [
        bar.get_xdata()
        for axis in bl.plot_intervals(ou_fit, ou_posterior)
        for bar in axis.lines[1:]
    ]
    np.testing.assert_allclose(drawn, table[["lower", "upper"]])


def test_slice_and_profile_cross_the_threshold_at_their_intervals(ou_fit, ou_posterior):
    axis = bl.plot_likelihood(ou_fit, "Q", ou_posterior)
    for name, kind in (("slice", "bpci"), ("profile", "profile")):
        ends = bl.intervals(ou_fit, kind).loc["Q", ["lower", "upper"]].to_numpy(float)
        np.testing.assert_allclose(np.interp(ends, *line(axis, name)), np.exp(-1.92073), atol=2e-3)


def test_the_region_holds_its_share_of_the_draws(ou_fit, ou_posterior):
    axis = bl.plot_region(ou_fit, "gamma", "Q", ou_posterior)
    outline = plt.Polygon(np.transpose(line(axis, "95%"))).get_path()
    assert outline.contains_points(np.transpose(line(axis, "posterior"))).mean() == pytest.approx(
        0.95, abs=0.02
    )


def test_a_name_from_the_users_file_stays_text(ou_path):
    name = r"cost $\frac{ in $"
    data = bl.TimeSeries(pd.Series(ou_path(3000), name=name), dt=0.01)
    fit = bl.fit(bl.Model.load("ou"), data)
    for axes in (
        bl.plot_fit(fit),
        bl.plot_landscape(fit),
        bl.plot_nonparametric(bl.nonparametric(data)),
    ):
        assert axes[0].get_xlabel() == name


def test_checks_windows_and_fields_have_their_panels(ou_fit, ou_path):
    assert len(bl.plot_checks(ou_fit)) == 6
    windows = bl.rolling(ou_fit.model, ou_fit.data, 150, likelihood="exact")
    np.testing.assert_allclose(bl.plot_rolling(windows)[-1].lines[0].get_ydata(), -windows["gamma"])
    data = bl.TimeSeries(np.column_stack([ou_path(3000, seed=i) for i in range(2)]), dt=0.01)
    fit = bl.fit(bl.Model.load("damped-rotation"), data)
    assert "fit" in bl.plot_fit(fit)[3].get_title()
    assert "D2[x,y]" in bl.plot_nonparametric(bl.nonparametric(data))[3].get_title()
