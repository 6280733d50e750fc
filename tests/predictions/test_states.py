"""`states`, and all else that follows from a fit with a sensor."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_langevin as bl

INERTIA = {"drift": {"x": "v", "v": "-w^2*x - g*v"}, "diffusion": {"v": "Q"}}
NOISY = bl.Model(**INERTIA, observed=["x"], measurement_noise="eps")


@pytest.fixture(scope="module")
def path():
    return bl.simulate(bl.Model(**INERTIA), {"w": 2, "g": 1, "Q": 1}, 2000, 0.1, seed=0).x


@pytest.fixture(scope="module")
def fit(path):
    y = path[:, 0] + 0.1 * np.random.default_rng(1).normal(size=2000)
    y[:2] = y[300:330] = np.nan
    return bl.fit(NOISY, bl.TimeSeries.from_trajectories([y[:1200], y[1200:]], dt=0.1))


def test_the_hidden_path_lies_within_its_errors(fit, path):
    states = bl.states(fit)
    assert states.index.names == ["trajectory", "t"]
    assert states.iloc[:2].isna().all(axis=None)
    errors = (states[["x", "v"]].to_numpy() - path)[2:] / states[["x_sd", "v_sd"]].to_numpy()[2:]
    np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.1)
    assert states["x_sd"].iloc[315] > 5 * states["x_sd"].iloc[200]


def test_a_state_that_is_read_exactly_is_unknown_only_in_a_gap(ou_path):
    x = ou_path(200, dt=0.1).copy()
    x[50] = np.nan
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(x, dt=0.1), "exact")
    states, decay = bl.states(fit), np.exp(-0.1 * fit.estimates["gamma"])
    x[50] = (x[49] + x[51]) * decay / (1 + decay**2)
    np.testing.assert_allclose(states["x"], x, atol=1e-12)
    assert np.flatnonzero(states["x_sd"] > 1e-7).tolist() == [50]


def test_the_plot_has_each_variable_over_one_trajectory(fit):
    axes = bl.plot_states(fit, start=1000)
    assert [axis.get_ylabel() for axis in axes] == ["x", "v (hidden)"]
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), bl.states(fit)["v"].iloc[1000:1200])
    plt.close("all")
    with pytest.raises(bl.InputError, match="plot_states"):
        bl.plot_fit(fit)


def test_the_posterior_predicts_readings_like_the_measured_ones(fit):
    posterior = bl.sample(fit, 400, 2, seed=1, progressbar=False)
    spread = [posterior.posterior[name].std().item() for name in fit.estimates.index]
    np.testing.assert_allclose(spread, fit.std_errors, rtol=0.15)
    both = bl.add_predictions(fit, posterior, paths=10, seed=1)
    predicted, observed = both.posterior_predictive, both.observed_data
    assert list(predicted.data_vars) == ["x", "dx"]
    assert predicted["dx"].std().item() == pytest.approx(observed["dx"].std().item(), rel=0.1)


@pytest.mark.filterwarnings("ignore:Quote no interval")
def test_models_are_compared_on_the_readings_that_all_of_them_predict(fit):
    plain = bl.fit(bl.Model.load("ou"), fit.data, "exact")
    wider = bl.fit(bl.Model.load("damped-oscillator"), fit.data)
    table = bl.compare_models({"narrow": fit, "wider": wider})
    assert table.loc["wider", "nested"] == "narrow"
    assert table.loc["narrow", "log_likelihood"] == fit.log_likelihood
    with pytest.warns(bl.LangevinWarning, match="also predicts 1 readings after a gap"):
        table = bl.compare_models({"hidden": fit, "plain": plain})
    assert table.loc["plain", "log_likelihood"] == plain.log_likelihood
    assert 0 < table.loc["hidden", "log_likelihood"] - fit.log_likelihood < 5


def test_a_fit_with_every_kind_of_sensor_is_saved_whole(path, tmp_path):
    random = np.random.default_rng(1)
    error = random.uniform(0.1, 0.3, 2000)
    y = path * [1, 3] + random.normal(size=(2000, 2)) * np.column_stack([error, error * 0 + 0.5])
    y[random.random(y.shape) < 0.1] = np.nan
    sensor = {"observed": {"a": "x", "b": "c*v"}, "measurement_noise": {"a": "error", "b": 0.5}}
    data = bl.TimeSeries(y, dt=0.1, inputs={"error": error})
    fit = bl.fit(bl.Model(**INERTIA, **sensor, exposure=0.001), data)
    assert fit.model.parameters == ("w", "g", "Q", "c")
    bl.save(tmp_path / "run.nc", fit)
    loaded, _ = bl.load(tmp_path / "run.nc")
    assert (repr(loaded), repr(loaded.data)) == (repr(fit), repr(data))
    pd.testing.assert_frame_equal(bl.states(loaded), bl.states(fit))
    pd.testing.assert_frame_equal(bl.check(loaded), bl.check(fit))
    bl.plot_checks(loaded)
    assert len(bl.plot_states(loaded)) == 3
    plt.close("all")


def test_trajectories_keep_their_names(ou_path):
    runs = {name: ou_path(100, 0.1, seed=name) for name in (7, 0, 3)}
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries.from_trajectories(runs, dt=0.1), "exact")
    for name, x in runs.items():
        np.testing.assert_allclose(bl.states(fit).loc[str(name), "x"], x)
