import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.progress import BILLION, budget

OU, WELL = bl.Model.load("ou"), bl.Model.load("double-well")
NOISY = bl.Model("-gamma*x", "Q", measurement_noise="eps")
FORCED = bl.Model("-gamma*x + a*sin(t)", "Q")
BOXED = bl.Model("0", "Q", domain=(0, 1))


@pytest.mark.parametrize(
    ("model", "dt", "expected"),
    [
        (OU, 0.002, "small-tau"),
        (OU, 0.3, "exact"),
        (WELL, 0.001, "small-tau"),
        (WELL, 0.3, "fokker-planck"),
        (BOXED, 0.02, "fokker-planck"),
        (NOISY, 0.1, "kalman"),
        (FORCED, 0.5, "kalman"),
    ],
)
def test_auto_takes_the_cheapest_likelihood_that_finds_the_truth(model, dt, expected, tmp_path):
    truth = {p: 0.3 if p == "eps" else 1.0 for p in model.parameters}
    data = bl.simulate(model, truth, 3000, dt, seed=0)
    fit = bl.fit(model, data, "auto")
    assert fit.likelihood == expected
    assert fit.estimates.equals(bl.fit(model, data, expected).estimates)
    assert (np.abs(fit.estimates - list(truth.values())) < 3.5 * fit.std_errors).all()
    bl.save(tmp_path / "run.nc", fit)
    assert f"{expected} has" in repr(bl.load(tmp_path / "run.nc")[0])


def test_auto_says_what_was_wrong_with_a_cheaper_one(ou_path):
    fit = bl.fit(OU, bl.TimeSeries(ou_path(3000, 0.3), dt=0.3), "auto")
    assert "small-tau makes Q too low by about" in repr(fit)


def test_auto_gives_the_cause_if_nothing_fits(reference_series):
    with pytest.raises(bl.FitError, match="a, b"):
        bl.fit(bl.Model("-a*b*x", "Q"), reference_series, "auto")
    with pytest.raises(bl.InputError, match='not to "auto"'):
        bl.fit(OU, reference_series, "auto", bins=10)


def test_auto_serves_windows(ou_path):
    data = bl.TimeSeries(ou_path(3000, 0.3), dt=0.3)
    auto, exact = (bl.rolling(OU, data, 1500, likelihood=name) for name in ("auto", "exact"))
    assert auto.equals(exact)


def test_auto_stops_where_the_exact_likelihood_has_no_maximum(fit_silently):
    white = np.random.default_rng(0).standard_normal(1001)
    before, vasicek = white[:-1] - white[:-1].mean(), bl.Model.load("vasicek")
    rho = before @ white[1:] / (before @ before)

    def with_correlation(wanted):
        return bl.TimeSeries(white[1:] + (wanted - rho) * before, dt=1)

    with budget(BILLION), pytest.raises(bl.FitError, match="Successive points are uncorrelated"):
        bl.fit(vasicek, with_correlation(-0.02), "auto")
    fit = fit_silently(vasicek, with_correlation(-0.3), "auto")
    assert "exact fails; small-tau is the least biased" in " ".join(repr(fit).split())
