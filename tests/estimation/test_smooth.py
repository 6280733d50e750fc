import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app

DT, PLACES = 0.005, np.linspace(-2.2, 2.2, 23)


def drift(x):
    return -x + 2.2 * np.tanh(1.5 * x) * np.exp(-x * x / 8)


def diffusion(x):
    return 0.8 * np.exp(0.4 * np.sin(1.5 * x))


def errors(table, name, truth):
    """In half widths of the band."""
    return np.abs(table[name] - truth) / (table[f"{name}_upper"] - table[f"{name}_lower"]) * 2


@pytest.fixture(scope="module")
def wells(euler_path):
    x = euler_path(drift, lambda x: np.sqrt(2 * diffusion(x)), 1.0, 40_000, DT)
    return bl.smooth(bl.TimeSeries(x, dt=DT))


@pytest.fixture(scope="module")
def straight(ou_path):
    return bl.smooth(bl.TimeSeries(ou_path(8000, dt=0.01, seed=1), dt=0.01), "small-tau")


def test_the_bands_hold_curves_that_are_no_polynomials(wells):
    table = bl.curves(wells, x=PLACES)
    assert (wells.likelihood, wells.warnings) == ("small-tau", ())
    for name, curve in (("drift", drift), ("diffusion", diffusion)):
        assert (errors(table, name, curve(PLACES)) < 1).mean() > 0.8
    assert table["diffusion"].to_numpy() == pytest.approx(diffusion(PLACES), rel=0.1)


def test_the_estimate_is_the_map_and_the_weights_maximise_the_evidence(straight):
    """Against the sum over single steps, and Laplace's approximation for the drift alone."""
    splines, x = straight._result.equation.splines, straight.data.x.ravel()
    design, theta, size = splines.design(x[:-1]), straight.estimates.to_numpy(), splines.size

    def log_likelihood(theta):
        mean, log_diffusion = theta.reshape(2, -1) @ design.T
        return stats.norm.logpdf(
            np.diff(x), 0.01 * mean, np.sqrt(0.02 * np.exp(log_diffusion))
        ).sum()

    assert straight.log_likelihood == pytest.approx(log_likelihood(theta), abs=0.01)
    for step in np.linalg.cholesky(straight.covariance).T[::5]:
        here, up, down = (
            log_likelihood(at) - ((splines.root @ at) ** 2).sum() / 2
            for at in (theta, theta + step, theta - step)
        )
        assert [here - up, here - down] == pytest.approx([0.5, 0.5], abs=0.02)

    weighted = design.T / np.exp(design @ theta[size:]) / 2
    penalty = (splines.root.T @ splines.root)[:size, :size]

    def misfit(log_factor):
        precision = 0.01 * weighted @ design + np.exp(log_factor) * penalty
        score, rank = weighted @ np.diff(x), size - 1
        fit = score @ np.linalg.solve(precision, score)
        return np.linalg.slogdet(precision)[1] - fit - (rank - 0.5) * log_factor

    assert optimize.minimize_scalar(misfit, bounds=(-5, 5)).x == pytest.approx(0, abs=0.15)


def test_it_prints_features_and_says_that_it_is_a_map(wells):
    text = repr(wells)
    assert "MAP" in text and "not the MLE" in text and "D1 near" not in text.split("\n\n")[1]
    rows = {line[:31].strip(): line.split()[-3:] for line in text.split("\n\n")[1].splitlines()}
    well = optimize.brentq(drift, 1, 3)
    x = np.linspace(-well, 0, 1000)
    for name, truth in (
        ("stable point 1", -well),
        ("stable point 2", well),
        ("diffusion at point 2", diffusion(well)),
        ("barrier from 1 to 2", -np.trapezoid(drift(x), x)),
    ):
        estimate, lower, upper = map(float, rows[name])
        assert lower < estimate < upper and abs(estimate - truth) < upper - lower
    assert "barrier in kT from 2 back to 1" in rows


def test_units_and_offsets_do_not_matter(straight):
    data = bl.TimeSeries(1e-9 * (straight.data.x + 1e4), dt=0.01 * 1e6)
    found = bl.curves(bl.smooth(data, "small-tau"), x=1e-9 * (PLACES + 1e4))
    expected = bl.curves(straight, x=PLACES)
    assert (found["drift"] * 1e15).tolist() == pytest.approx(expected["drift"].tolist(), abs=1e-3)
    assert (found["diffusion"] * 1e24).tolist() == pytest.approx(
        expected["diffusion"].tolist(), 1e-3
    )


def test_the_bands_widen_beyond_the_data(straight):
    table = bl.curves(straight, x=[0, 3, 6, 30])
    assert (np.diff(table["drift_upper"] - table["drift_lower"]) > 0).all()
    assert (np.diff(table["diffusion_upper"] / table["diffusion_lower"]) > 0).all()
    # The drift keeps restoring, and a D2 that grows more slowly than x² cannot overcome that.
    assert table["drift_upper"].iloc[-1] < 0
    assert table["diffusion_upper"].iloc[-1] < 5**2 * table["diffusion_upper"].iloc[-2]


def test_a_range_of_decades_is_resolved_at_both_ends(ou_path):
    x = np.exp(2 * ou_path(20_000, dt=0.001, seed=3))
    places = np.geomspace(*np.quantile(x, [0.02, 0.98]), 15)
    assert places[-1] > 500 * places[0]
    table = bl.curves(bl.smooth(bl.TimeSeries(x, dt=0.001), "small-tau"), x=places)
    assert table["diffusion"].to_numpy() == pytest.approx(4 * places**2, rel=0.25)


def test_an_angle_in_many_tracks_with_gaps(euler_path):
    def turning(x):
        return 30 - 50 * np.sin(np.radians(x))

    runs = [euler_path(turning, lambda x: 60, 9.0 * k, 400, 0.01, seed=k) % 360 for k in range(40)]
    for run in runs:
        run[100:110] = np.nan
    data = bl.TimeSeries.from_trajectories(runs, dt=0.01)
    with pytest.raises(bl.InputError, match="period=360"):
        bl.smooth(data)
    table = bl.curves(bl.smooth(data, "small-tau", 360))
    assert table.iloc[0, 1:].tolist() == pytest.approx(table.iloc[-1, 1:].tolist())
    assert errors(table, "drift", turning(table["x"])).max() < 1.5
    assert errors(table, "diffusion", 1800).max() < 1.5


@pytest.mark.slow
def test_a_coarse_step_leaves_no_bias(euler_path):
    x = euler_path(drift, lambda x: np.sqrt(2 * diffusion(x)), 1.0, 400_000, 0.003)
    fit = bl.smooth(bl.TimeSeries(x[::80], dt=0.24))
    table = bl.curves(fit, x=PLACES)
    assert fit.likelihood == "fokker-planck"
    assert errors(table, "drift", drift(PLACES)).max() < 1.5
    assert errors(table, "diffusion", diffusion(PLACES)).max() < 1.5


@pytest.mark.slow
def test_bursts_widen_the_bands_and_are_not_taken_for_wiggles(kicked_path):
    plain = bl.smooth(bl.TimeSeries(kicked_path("normal", 30_000), dt=0.002), "small-tau")
    with pytest.warns(bl.LangevinWarning, match="errors are too small"):
        bursts = bl.smooth(bl.TimeSeries(kicked_path("bursts", 30_000), dt=0.002), "small-tau")
    assert "Quote the robust bands" in repr(bursts)
    narrow, wide = (bl.curves(fit, x=PLACES[7:-7]) for fit in (plain, bursts))
    widths = [np.mean(t["diffusion_upper"] - t["diffusion_lower"]) for t in (narrow, wide)]
    assert 2.5 < widths[1] / widths[0] < 6  # the level's error is 4 times the plain one
    assert errors(wide, "diffusion", 1).max() < 1.5


def test_a_fault_voids_the_bands(ou_path):
    x = ou_path(5000, dt=0.005) + np.random.default_rng(1).normal(0, 0.05, 5000)
    with pytest.warns(bl.LangevinWarning, match=r"noise on the readings.*bl\.discover"):
        fit = bl.smooth(bl.TimeSeries(x, dt=0.005), "small-tau")
    with pytest.warns(bl.LangevinWarning, match="may not hold"):
        bl.curves(fit)
    assert "95%" not in repr(fit)


@pytest.mark.slow
def test_the_posterior_has_the_penalty_as_its_prior(straight):
    posterior = bl.sample(straight, seed=1, progressbar=False)
    drawn, normal = (bl.curves(straight, given, PLACES) for given in (posterior, None))
    for name in ("drift", "diffusion"):
        for end in (f"{name}_lower", f"{name}_upper"):
            assert errors(normal.assign(**{name: normal[end]}), name, drawn[end]).max() < 0.25
    potentials = {potential.name: potential for potential in straight.pymc_model.potentials}
    values = {straight.pymc_model[name]: value for name, value in straight.estimates.items()}
    found = [potentials[name].eval(values, mode="FAST_COMPILE") for name in potentials]
    assert found[0] == pytest.approx(straight.log_likelihood)
    assert sum(found) == pytest.approx(straight._result.maximum.value)


def test_a_comparison_counts_effective_parameters(straight):
    table = bl.compare_models(
        {"smooth": straight, "ou": bl.fit(bl.Model.load("ou"), straight.data)}
    )
    assert list(table.index) == ["ou", "smooth"] and table["nested"].isna().all()
    assert 4 < table.loc["smooth", "n_parameters"] < 14 < len(straight.estimates)
    assert table.loc["smooth", "log_likelihood"] == straight.log_likelihood


def test_what_takes_a_fit_takes_a_smooth_one(straight):
    assert bl.check(straight)["passed"].all()
    [point] = bl.fixed_points(straight).query("stable").itertuples()
    assert point.slope_lower < -1 < point.slope_upper
    time = bl.passage_time(straight, 0, 1)
    assert time["lower"] < 2.09 < time["upper"] < np.inf  # the truth, by quadrature
    x = bl.simulate(straight.model, straight.estimates, 3000, 0.1, seed=1).x
    assert x.std() == pytest.approx(straight.data.x.std(), rel=0.15)
    assert bl.states(straight)["x"].to_numpy() == pytest.approx(straight.data.x.ravel(), abs=1e-6)


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_curves_in_a_new_process(straight, tmp_path):
    bl.save(tmp_path / "fit.nc", straight)
    code = "import bayes_langevin as bl; bl.curves(bl.load('fit.nc')[0]).to_csv('c.csv')"
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code], cwd=tmp_path, check=True
    )
    loaded = pd.read_csv(tmp_path / "c.csv", index_col=0)
    assert loaded.to_numpy() == pytest.approx(bl.curves(straight).to_numpy())


def test_other_cases_are_refused_by_name(straight):
    x, noise = straight.data.x.ravel(), np.random.default_rng(0).standard_normal(500)
    for call, message in (
        (lambda: bl.smooth(bl.TimeSeries(np.c_[x, x[::-1]], dt=1)), "vector state"),
        (lambda: bl.smooth(bl.TimeSeries(x, dt=1, inputs={"u": x})), "inputs"),
        (lambda: bl.smooth(bl.TimeSeries(x[:30], dt=1)), "Too few points"),
        (lambda: bl.smooth(bl.TimeSeries(np.sign(x), dt=1)), "fewer than 8 values"),
        (lambda: bl.smooth(straight.data, "kalman"), 'Use "fokker-planck"'),
        (lambda: bl.derived(straight, {"a": "1"}), "smooth curves"),
        (lambda: bl.least_squares(straight.model, straight.data), "smooth curves"),
        (lambda: bl.hierarchical_model(straight.model, straight.data, []), "smooth curves"),
    ):
        with pytest.raises(bl.InputError, match=message):
            call()
    with pytest.raises(bl.FitError, match="uncorrelated"):
        bl.smooth(bl.TimeSeries(noise, dt=1), "fokker-planck")


@pytest.mark.slow
def test_the_command_gives_the_features_and_writes_the_curves(straight, tmp_path):
    np.save(tmp_path / "x.npy", straight.data.x)
    arguments = ["fit", str(tmp_path / "x.npy"), "--dt", "0.01", "--smooth", "--no-posterior"]
    more = ["--likelihood", "small-tau", "--json", "--out", str(tmp_path / "out")]
    printed = json.loads(CliRunner().invoke(app, arguments + more, catch_exceptions=False).stdout)
    [point] = bl.fixed_points(straight).itertuples()
    assert printed["derived"]["stable point 1"]["lower"] == pytest.approx(point.lower)
    written = pd.read_csv(tmp_path / "out" / "curves.csv")
    assert written.to_numpy() == pytest.approx(bl.curves(straight).to_numpy())
    assert "posterior mode (MAP)" in (tmp_path / "out" / "report.html").read_text("utf-8")
    refused = CliRunner().invoke(app, [*arguments, "--model", "ou"])
    assert refused.exit_code == 2 and "--model does not go with --smooth" in refused.output
