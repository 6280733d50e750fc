import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl

DRIFTS = {1: "-x", 2: "-g*x", 3: "-g*x + c", 5: "-g*x + c + b*x^2 + a*x^3"}


@pytest.mark.parametrize("m", DRIFTS)
def test_nu_follows_chi_squared_for_a_long_series(m, ou_path, fit_anyway):
    fit = fit_anyway(bl.Model(DRIFTS[m], "Q"), bl.TimeSeries(ou_path(10**5), dt=0.01))
    assert bl.region(fit).offset == pytest.approx(-stats.chi2.ppf(0.95, m) / 2, abs=5e-3)
    assert bl.region(fit, offset=-1.0).nu == pytest.approx(stats.chi2.cdf(2, m), abs=3e-4)
    assert bl.region(fit, 0.8, kind="wilks").nu == pytest.approx(0.8, abs=3e-4)


@pytest.mark.parametrize("bounds", [{}, {"g": (0, None)}])
@pytest.mark.filterwarnings("ignore:The estimate of g")
def test_nu_agrees_with_brute_force_for_a_short_series(bounds, ou_path, fit_anyway):
    x = ou_path(12, dt=0.1)
    model = bl.Model("-g*x", "Q", bounds=bounds, priors={"g": "Normal(5, 0.1)"})
    fit = fit_anyway(model, bl.TimeSeries(x, dt=0.1))
    edges = np.linspace(0 if bounds else -60, 60, 3001)
    g, q = np.meshgrid((edges[1:] + edges[:-1]) / 2, np.geomspace(0.01, 100, 2000))
    dx = np.diff(x)
    squares = dx @ dx + 0.2 * g * (dx @ x[:-1]) + 0.01 * g**2 * (x[:-1] @ x[:-1])
    fall = -squares / (0.4 * q) - 5.5 * np.log(0.4 * np.pi * q) - fit.log_likelihood
    weight = np.exp(fall) * q
    for kind in ("wilks", "calibrated"):
        region = bl.region(fit, kind=kind)
        assert region.method == "quadrature"
        assert region.nu == pytest.approx(
            weight[fall >= region.offset].sum() / weight.sum(), abs=5e-4
        )


def test_the_sampled_nu_is_right_within_its_error(ou_path, fit_anyway):
    fit = fit_anyway(bl.Model(DRIFTS[5], "Q"), bl.TimeSeries(ou_path(31, dt=0.1), dt=0.1))
    # With Q integrated out in closed form, n·Q̂/Q is χ² and the four others add χ²(4).
    random = np.random.default_rng(0)
    y = random.chisquare(30 - 4 - 2, 2 * 10**6) / 30
    fall = -15 * (y - 1 - np.log(y)) - random.chisquare(4, len(y)) / 2
    region = bl.region(fit, kind="wilks")
    assert region.method == "sampling"
    assert 0 < region.nu_error < 1e-3
    assert abs(region.nu - np.mean(fall >= region.offset)) < 4 * np.hypot(region.nu_error, 2.5e-4)


def test_the_outline_is_the_edge_of_the_region(reference_series):
    fit = bl.fit(bl.Model.load("kleinhans"), reference_series)
    region, centre = bl.region(fit), fit.estimates[["a1", "q0"]]
    for _, point in region.outline("a1", "q0", "held").iloc[::9].iterrows():
        inside, outside = (centre + share * (point - centre) for share in (0.99, 1.01))
        assert region.contains({**fit.estimates, **inside})
        assert not region.contains({**fit.estimates, **outside})
    shadow, profile = region.outline("a1", "a3"), bl.intervals(fit, "profile", offset=region.offset)
    for name in shadow:
        extent = [shadow[name].min(), shadow[name].max()]
        assert extent == pytest.approx(list(profile.loc[name, ["lower", "upper"]]), abs=2e-3)
