import re

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_langevin as bl
from bayes_langevin.data import blocks
from bayes_langevin.predictions import ensemble
from bayes_langevin.storage import netcdf

Z = stats.norm.ppf(0.975)


def assert_normal(table, mean, deviation, tolerance=0.1):
    """10,000 paths place the end of a band to 0.027 standard deviations."""
    expected = np.array([mean, mean - Z * deviation, mean + Z * deviation])
    misses = (table[["mean", "lower", "upper"]].to_numpy().T - expected) / deviation
    assert np.abs(misses).max() < tolerance


def relaxing(x, rate, q, ahead):
    ahead = np.asarray(ahead)
    return x * np.exp(-rate * ahead), np.sqrt(q / rate * -np.expm1(-2 * rate * ahead))


@pytest.fixture(scope="module")
def long_fit(ou_path):
    return bl.fit(bl.Model.load("ou"), bl.TimeSeries(ou_path(50_000, 0.1), dt=0.1), "exact")


@pytest.fixture(scope="module")
def noisy_fit(ou_path):
    y = ou_path(20_000, 0.1) + np.random.default_rng(5).normal(0, 0.5, 20_000)
    return bl.fit(bl.Model("-g*x", "Q", measurement_noise="eps"), bl.TimeSeries(y, dt=0.1))


def test_a_long_series_gives_the_band_of_the_propagator(long_fit):
    table = bl.forecast(long_fit, 1)
    assert list(table) == ["mean", "lower", "upper"]
    assert list(table.index) == [k / 10 for k in range(1, 11)]
    assert table.attrs["origin"] == pytest.approx(4999.9)
    assert_normal(table, *relaxing(long_fit.data.x[-1], *long_fit.estimates, table.index))
    assert table.equals(bl.forecast(long_fit, 1))
    assert not table.equals(bl.forecast(long_fit, 1, seed=1))


def test_the_last_row_is_the_horizon_however_near_or_far(long_fit):
    for horizon, rows in ((0.03, 1), (0.25, 3), (1e4, 1000)):
        table = bl.forecast(long_fit, horizon, x0=3)
        assert (len(table), table.index[-1]) == (rows, horizon)
        assert_normal(table[-1:], *relaxing(3, *long_fit.estimates, [horizon]))


@pytest.mark.filterwarnings("ignore:.*far beyond its data")
def test_the_band_is_that_of_the_mixture_over_the_posterior(ou_fit, ou_posterior):
    draws = ou_posterior.posterior
    mean, deviation = relaxing(30, draws["gamma"].values, draws["Q"].values, 1.0)
    ends = [
        optimize.brentq(lambda x, p=p: stats.norm.cdf(x, mean, deviation).mean() - p, -50, 50)
        for p in (0.1, 0.9)
    ]
    assert np.ptp(ends) > 2 * (2 * 1.28 * deviation.mean())  # so the parameters matter most
    for posterior in (ou_posterior, None):
        row = bl.forecast(ou_fit, 1, posterior, 0.8, x0=30).iloc[-1]
        assert [row["lower"], row["upper"]] == pytest.approx(ends, abs=0.1 * np.ptp(ends))


@pytest.mark.filterwarnings("ignore:.*far beyond its data")
def test_a_robust_verdict_widens_what_the_parameters_add(fit_silently, kicked_path):
    fit = fit_silently(bl.Model("-Q*x", "Q"), bl.TimeSeries(kicked_path("bursts"), dt=0.002))
    ends = bl.intervals(fit, "recommended").loc["Q"]
    assert ends["kind"] == "robust"
    row = bl.forecast(fit, 0.1, x0=1e6).iloc[-1]  # so far out that the noise is nothing
    rates = 10 * np.log(row["upper"] / row["lower"])
    assert rates == pytest.approx(ends["upper"] - ends["lower"], rel=0.12)


def test_noisy_readings_are_forecast_as_statsmodels_does(noisy_fit):
    g, q, eps = noisy_fit.estimates
    decay = np.exp(-0.1 * g)
    model = SARIMAX(noisy_fit.data.x, order=(1, 0, 0), measurement_error=True)
    other = model.filter([decay, eps**2, q / g * (1 - decay**2)]).get_forecast(5)
    assert_normal(bl.forecast(noisy_fit, 0.5), other.predicted_mean, other.se_mean)
    hidden = bl.forecast(noisy_fit, 0.5, states=True)
    assert_normal(hidden, other.predicted_mean, np.sqrt(other.se_mean**2 - eps**2))


def test_a_hidden_velocity_carries_the_forecast_on():
    model = bl.Model({"x": "v", "v": "-4*x - 0.2*v"}, {"v": "Q"}, observed=["x"])
    whole = bl.simulate(
        bl.Model({"x": "v", "v": "-4*x - 0.2*v"}, {"v": "Q"}), {"Q": 1}, 3000, 0.02, 1
    )
    fit = bl.fit(model, bl.TimeSeries(whole.x[:, 0], dt=0.02))
    table, last = bl.forecast(fit, 0.5, states=True), bl.states(fit).iloc[-1]
    assert table.index.names == ["variable", "ahead"]
    assert abs(last["v"] - whole.x[-1, 1]) < 3 * last["v_sd"]
    expected = linalg.expm(np.array([[0, 1], [-4, -0.2]]) * 0.5) @ last[["x", "v"]]
    assert list(table.xs(0.5, level="ahead")["mean"]) == pytest.approx(expected, abs=0.03)
    assert list(bl.forecast(fit, 0.5)["mean"]) == pytest.approx(list(table.loc["x", "mean"]))


def test_an_exposure_blurs_the_readings_to_come():
    model = bl.Model(0, "Q", exposure=1)
    fit = bl.fit(model, bl.simulate(model, {"Q": 1}, 5000, 1, seed=1))
    variance = 2 * fit.estimates["Q"] * (np.arange(1, 4) - 2 / 3)
    assert_normal(bl.forecast(fit, 3, x0=0), np.zeros(3), np.sqrt(variance))
    assert_normal(bl.forecast(fit, 2.2, x0=0), np.zeros(3), np.sqrt(variance))
    assert list(bl.forecast(fit, 0.2).index) == [1]
    assert list(bl.forecast(fit, 0.2, states=True).index) == [0.2]


def test_time_goes_on_from_the_last_stamp():
    model = bl.Model("a*cos(t)", "Q")
    data = bl.simulate(model, {"a": 3, "Q": 0.1}, t=100 + np.arange(20_000) / 500, seed=1)
    fit = bl.fit(model, data)
    table, (a, q) = bl.forecast(fit, 0.1)[::10], fit.estimates
    mean = data.x[-1] + a * (np.sin(data.t[-1] + table.index) - np.sin(data.t[-1]))
    assert_normal(table, mean.to_numpy(), np.sqrt(2 * q * table.index.to_numpy()))


def test_newer_readings_on_another_clock_are_warned_of(ou_path):
    t = np.arange(1000) / 100
    x = 3 * np.sin(t) + ou_path(1000, 0.01)
    fit = bl.fit(bl.Model("a*cos(t)", "Q"), bl.TimeSeries(x[:900], dt=0.01))
    with pytest.warns(bl.LangevinWarning, match="t starts again at 0"):
        bl.forecast(fit, 0.01, data=bl.TimeSeries(x[900:], dt=0.01))
    whole = bl.forecast(fit, 0.01, data=bl.TimeSeries(x, dt=0.01))
    np.testing.assert_allclose(
        bl.forecast(fit, 0.01, data=bl.TimeSeries(x[900:], t=t[900:])), whole
    )


def test_newer_readings_on_another_scale_are_warned_of(ou_path, tmp_path):
    price = np.exp(5 + 0.1 * ou_path(500, 0.1))
    np.savetxt(file := tmp_path / "price.txt", price)
    logs = bl.read(file, dt=0.1, transform="log(x)")
    fit = bl.fit(bl.Model.load("vasicek"), logs, "exact")
    with pytest.warns(bl.LangevinWarning, match=r"transform log\(x\), and data with none"):
        bl.forecast(fit, 0.1, data=bl.read(file, dt=0.1))
    with pytest.warns(bl.LangevinWarning, match="far outside the fitted series"):
        bl.forecast(fit, 0.1, data=bl.TimeSeries(price, dt=0.1))
    assert bl.forecast(fit, 0.1, data=logs).equals(bl.forecast(fit, 0.1))


def test_inputs_act_from_their_stamps_on(monkeypatch):
    model, u = bl.Model("-k*(x - u)", "Q", inputs=["u"]), 5 * np.sin(np.arange(5000) / 9)
    fit = bl.fit(
        model, bl.simulate(model, {"k": 1, "Q": 1}, dt=0.2, seed=1, inputs={"u": u}), "exact"
    )
    future, x, mean = [20, -20, 0, 7, 99], fit.data.x[-1], []
    for held in [u[-1], *future[:-1]]:
        mean.append(x := held + (x - held) * np.exp(-0.2 * fit.estimates["k"]))
    monkeypatch.setattr(ensemble, "_AT_ONCE", 25_000)  # two steps at a time
    table = bl.forecast(fit, 1, inputs={"u": future})
    assert_normal(table, np.array(mean), relaxing(0, *fit.estimates, table.index)[1])
    with pytest.raises(bl.InputError, match="No value for the input u"):
        bl.forecast(fit, 1)
    with pytest.raises(bl.InputError, match=r"For 5 values, the horizon is 1\.$"):
        bl.forecast(fit, 2, inputs={"u": future})


def test_jumps_give_the_quantiles_of_a_poisson_mixture():
    model = bl.Model(0, "Q", jumps={"rate": "lam", "size": 1, "mean": 2})
    fit = bl.fit(model, bl.simulate(model, {"Q": 0.1, "lam": 1}, 10_000, 0.1, seed=1))
    (q, rate), counts = fit.estimates[["Q", "lam"]], np.arange(30)
    row = bl.forecast(fit, 0.5, x0=0).iloc[-1]
    for end, share in ((row["lower"], 0.025), (row["upper"], 0.975)):
        below = stats.norm.cdf(end, 2 * counts, np.sqrt(q + counts))
        assert stats.poisson.pmf(counts, rate / 2) @ below == pytest.approx(share, abs=0.005)


def test_an_angle_turns_through_its_seam():
    model = bl.Model("w", "Q", period=360)
    fit = bl.fit(model, bl.simulate(model, {"w": 100, "Q": 50}, 20_000, 0.1, seed=1))
    table, (w, q) = bl.forecast(fit, 1, x0=333), fit.estimates
    ahead = table.index.to_numpy()
    assert_normal(table, (333 + w * ahead) % 360, np.sqrt(2 * q * ahead))


def test_it_sets_out_from_the_last_reading_of_the_chosen_series(ou_path, monkeypatch):
    runs = [np.append(ou_path(9000, 0.1, seed=i), [end, np.nan]) for i, end in enumerate((-1, 2))]
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries.from_trajectories(runs, dt=0.1), "exact")
    monkeypatch.setattr(blocks, "BLOCK", 1000)
    other = bl.TimeSeries([1, 2, 0.5], dt=0.1)
    for options, last in (({}, 2), ({"trajectory": 0}, -1), ({"data": other}, 0.5)):
        table = bl.forecast(fit, 0.2, **options)
        assert_normal(table, *relaxing(last, *fit.estimates, table.index))
    with pytest.raises(bl.InputError, match=r"Unknown trajectory 2.*0, 1"):
        bl.forecast(fit, 1, trajectory=2)


def test_a_result_that_was_saved_without_its_series_forecasts_the_same(
    long_fit, noisy_fit, tmp_path, monkeypatch
):
    monkeypatch.setattr(netcdf, "MAX_VALUES", 100)
    for fit in (long_fit, noisy_fit):
        bl.save(tmp_path / "run.nc", fit, overwrite=True)
        loaded, _ = bl.load(tmp_path / "run.nc")
        np.testing.assert_allclose(bl.forecast(loaded, 0.3), bl.forecast(fit, 0.3), atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*far beyond its data")
def test_paths_that_diverge_are_counted(ou_path):
    fit = bl.fit(bl.Model("-x + x^3/25", "Q"), bl.TimeSeries(ou_path(500, 0.002), dt=0.002))
    with pytest.warns(bl.LangevinWarning, match="paths diverge|run far away"):
        table = bl.forecast(fit, 0.05, x0=20)
    assert table.iloc[0].notna().all()
    assert table.iloc[-1].isna().all()


def test_bands_that_cannot_hold_are_said_not_to(ou_path, kicked_path, fit_silently):
    coarse = fit_silently(bl.Model.load("ou"), bl.TimeSeries(ou_path(3000, 0.5), dt=0.5))
    with pytest.warns(bl.LangevinWarning, match="may not hold.*biased"):
        bl.forecast(coarse, 1)
    heavy = fit_silently(bl.Model.load("ou"), bl.TimeSeries(kicked_path("student"), dt=0.002))
    with pytest.warns(bl.LangevinWarning, match=r"a 99% band holds only 97\.\d+%"):
        bl.forecast(heavy, 0.002, level=0.99)


@pytest.mark.parametrize("horizon", [0, -1, np.nan, "1", None, True, np.timedelta64(1, "s"), 1e99])
def test_a_bad_horizon_is_refused(ou_fit, horizon):
    with pytest.raises(bl.InputError, match="horizon"):
        bl.forecast(ou_fit, horizon)


@pytest.mark.filterwarnings("ignore:.*(may not hold|holds only):bayes_langevin.LangevinWarning")
def test_paths_stay_within_the_range_where_the_noise_dies_out(fit_silently):
    """The stationary density is flat from -1 to 1, so that paths do reach the ends."""
    model = bl.Model("-2*Q*x", "Q*(1 - x^2)")
    fit = fit_silently(model, bl.simulate(model, {"Q": 1}, 200, 0.02, seed=1, x0=0))
    row = bl.forecast(fit, 1, level=0.8, x0=0).iloc[-1]
    assert list(row) == pytest.approx([0, -0.8, 0.8], abs=0.025)


@pytest.mark.parametrize("horizon", [3000, 10**6])
@pytest.mark.filterwarnings("ignore:.*may not hold:bayes_langevin.LangevinWarning")
def test_a_forecast_of_hours_is_refused_with_a_horizon_that_is_not(
    horizon, fit_silently, monkeypatch
):
    model = bl.Model("sin(t) - a*x^3", "Q")
    fit = fit_silently(model, bl.simulate(model, {"a": 1, "Q": 1}, 500, 0.1, seed=1))
    monkeypatch.setattr("bayes_langevin.predictions.forecast._MOST_WORK", 5e8)
    with pytest.raises(bl.InputError, match="would take hours") as refusal:
        bl.forecast(fit, horizon)
    shorter = float(re.search(r"horizon to (\S+) or less", str(refusal.value))[1])
    assert bl.forecast(fit, shorter).index[-1] == shorter
