"""Against answers found elsewhere: by plain SciPy, in closed form, or in print."""

import numpy as np
import pandas as pd
import pytest

import bayes_langevin as bl


@pytest.mark.parametrize("likelihood", ["small-tau", "binned", "exact"])
def test_the_reference_series_gives_the_reference_answers(likelihood, reference, reference_series):
    model = bl.Model.load("ou" if likelihood == "exact" else "kleinhans")
    fit = bl.fit(model, reference_series, likelihood)
    expected = pd.DataFrame(reference[likelihood]["parameters"]).T
    assert fit.log_likelihood == pytest.approx(reference[likelihood]["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(fit.estimates, list(expected["estimate"]), rtol=0, atol=1e-5)
    np.testing.assert_allclose(fit.std_errors, list(expected["std_error"]), rtol=1e-3)
    np.testing.assert_allclose(bl.intervals(fit)["nu"], list(expected["nu"]), rtol=0, atol=1e-5)
    for kind in ("bpci", "profile"):
        ends = bl.intervals(fit, kind)[["lower", "upper"]]
        np.testing.assert_allclose(ends, list(expected[kind]), rtol=0, atol=1e-5)


def test_the_interest_rates_give_the_published_fit(measured):
    data = bl.read(measured("irates.csv"), "r1", dt=1 / 12)
    fit = bl.fit(bl.Model("a + b*x", sigma="s*x**g"), data)
    np.testing.assert_allclose(fit.estimates, [2.07695, -0.26319, 0.13022, 1.45132], rtol=2e-3)
    np.testing.assert_allclose(fit.estimates, [2.076434, -0.263150, 0.130084, 1.451868], atol=1e-5)
    assert fit.log_likelihood == pytest.approx(-237.878588, abs=1e-5)
    assert fit.std_errors["g"] == pytest.approx(0.1036, abs=1e-4)
    ends = bl.intervals(fit).loc["g", ["lower", "upper"]]
    assert list(ends) == pytest.approx([1.4102, 1.4960], abs=1e-4)
    assert "g (4.7 times)" in repr(fit)


def test_the_federal_funds_rate_gives_the_refitted_values(measured, fit_silently):
    rates = bl.read(measured("fedfunds.csv"), time_unit="year", time_range=("1963-01", "1998-12"))
    data = bl.TimeSeries(rates.x / 100, dt=rates.dt)
    with pytest.warns(bl.LangevinWarning, match="Quote no interval.*blur"):  # monthly means
        fit = bl.fit(bl.Model.load("vasicek"), data, "exact")
    np.testing.assert_allclose(fit.estimates, [0.261251, 0.071701, 0.022368], atol=2e-6)
    assert fit.log_likelihood == pytest.approx(1566.4547, abs=1e-4)
    assert fit_silently(bl.Model.load("cir"), data).estimates["kappa"] == pytest.approx(
        0.1452, abs=1e-4
    )


def test_the_optical_trap_needs_the_exact_likelihood(measured):
    data, model = bl.read(measured("optical-trap.xlsx"), dt=1 / 1500), bl.Model.load("ou")
    with pytest.warns(bl.LangevinWarning, match="Quote no interval.*measurement_noise"):
        exact = bl.fit(model, data, "exact")
    np.testing.assert_allclose(exact.estimates, [252.339, 0.221593], rtol=5e-6)
    np.testing.assert_allclose(exact.std_errors, [5.5, 0.0020], rtol=0.025)
    with pytest.warns(bl.LangevinWarning, match="Q too low"):
        rough = bl.fit(model, data)
    np.testing.assert_allclose(rough.estimates / exact.estimates, [0.92, 0.85], atol=0.005)
    checks = bl.check(rough)
    assert not checks.loc[["step", "noise"], "passed"].any()
    assert "kalman" in checks.loc["noise", "remedy"]


def test_the_school_of_fish_gives_the_refitted_values(measured, fit_silently):
    shared = "c - d*(x**2 + y**2)"
    model = bl.Model({"x": "-k*x", "y": "-k*y"}, {"x": shared, "y": shared})
    fit = fit_silently(model, bl.read(measured("fish.csv"), ["0", "1"], dt=0.12))
    np.testing.assert_allclose(fit.estimates, [0.120093, 0.103461, 0.093918], atol=2e-6)
    assert fit.log_likelihood == pytest.approx(53282.189, abs=1e-3)
    assert fit.n_transitions == 24_616
