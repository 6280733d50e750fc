import json
import re
import warnings

import numpy as np
import pytest
from scipy import optimize
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app

pytestmark = pytest.mark.filterwarnings("ignore:The step is too coarse")

BUMP = "A*exp(-(x - c)^2/0.08) - x"
ROOTS = "-k*(x - a)*(x - b)*(x - c)"


def least_squares_profile(x, columns, dt=0.01):
    """L up to a constant, for a constant D2 and a drift that is linear in these columns."""
    residuals = np.linalg.lstsq(np.column_stack(columns), np.diff(x) / dt)[1]
    return -(len(x) - 1) / 2 * np.log(residuals[0])


@pytest.fixture(scope="module")
def mirrored(euler_path):
    """A path and its mirror image, so a model of one bump fits as well at -c as at c."""
    x = euler_path(lambda x: 4 * np.exp(-((x - 1) ** 2) / 0.08) - x, lambda x: 1.5, 0, 10_000)
    return bl.TimeSeries.from_trajectories([x, -x], dt=0.01)


@pytest.fixture(scope="module")
def wells(euler_path):
    x = euler_path(lambda x: -(x - 1) * (x - 2.5) * (x - 4), lambda x: 1.3, 1, 10_000)
    return bl.TimeSeries(x, dt=0.01)


@pytest.mark.filterwarnings("ignore:These intervals may not hold")
def test_a_rival_peak_is_named_spanned_by_the_profile_and_saved(mirrored, tmp_path):
    with pytest.warns(bl.LangevinWarning, match="another peak"):
        fit = bl.fit(bl.Model(BUMP, "D"), mirrored)
    row = bl.intervals(fit, "profile").loc["c"]
    assert row.lower == pytest.approx(-row.upper, abs=1e-3)
    assert row.upper > abs(row.estimate) > 0.8
    bl.save(tmp_path / "run.nc", fit)
    assert bl.intervals(bl.load(tmp_path / "run.nc")[0], "profile").loc["c"].lower == pytest.approx(
        row.lower
    )


def test_the_bound_that_a_warning_names_leaves_one_peak(mirrored):
    with pytest.warns(bl.LangevinWarning, match="another peak") as caught:
        fit = bl.fit(bl.Model(BUMP, "D"), mirrored)
    name, side, value = re.search(r"that (\w+) is (\w+) (\S+),", str(caught[0].message)).groups()
    bounds = {name: (None, float(value)) if side == "below" else (float(value), None)}
    again = bl.fit(bl.Model(BUMP, "D", bounds=bounds), mirrored)
    np.testing.assert_allclose(again.estimates, fit.estimates, rtol=1e-4)


@pytest.mark.parametrize("start", [{"a": 4, "b": 1}, {"k": 1, "a": 2.4, "b": 4, "c": 1, "D": 1}])
def test_a_start_chooses_among_relabellings_which_bring_no_warning(start, wells):
    free, fit = (bl.fit(bl.Model(ROOTS, "D"), wells, start=given) for given in (None, start))
    assert fit.log_likelihood == pytest.approx(free.log_likelihood, abs=0.01)
    assert list(fit.estimates[["a", "b"]]) == pytest.approx([start["a"], start["b"]], abs=0.3)


def test_a_start_finds_a_peak_too_narrow_for_the_search():
    t = 0.01 * np.arange(20_000)
    kicks = 60 * np.exp(-(((t - 77.7) / 0.05) ** 2)) * 0.01
    x = np.cumsum(kicks + np.random.default_rng(0).normal(0, 0.1, len(t)))
    model = bl.Model("A*exp(-((t - c)/0.05)^2)", "D")
    fit = bl.fit(model, bl.TimeSeries(x, dt=0.01), start={"c": 77.72})
    assert fit.estimates["c"] == pytest.approx(77.69, abs=0.02)


def test_a_poor_start_does_no_harm(wells):
    model = bl.Model(ROOTS, "D")
    best = bl.fit(model, wells).log_likelihood
    assert bl.fit(model, wells, start={"a": 1e6}).log_likelihood == pytest.approx(best, abs=0.01)
    with pytest.warns(bl.LangevinWarning, match="start was not used"):
        assert bl.fit(model, wells, start={"D": -1}).log_likelihood == best


@pytest.mark.parametrize(
    ("start", "message"),
    [({"K": 1}, "Unknown parameter 'K'"), ({"k": -1}, "outside its bounds"),
     ({"a": np.nan}, "finite number"), ([1, 2], "dict by name")],
)  # fmt: skip
def test_a_start_is_checked(start, message, wells):
    with pytest.raises(bl.InputError, match=message):
        bl.fit(bl.Model(ROOTS, "D", bounds={"k": (0, None)}), wells, start=start)


def test_a_start_comes_from_a_model_file_and_from_the_command(wells, tmp_path):
    file, series = tmp_path / "roots.toml", tmp_path / "x.txt"
    file.write_text(f'drift = "{ROOTS}"\ndiffusion = "D"\n[start]\na = 4\nb = 1\n')
    np.savetxt(series, wells.x)
    fit = bl.fit(bl.Model.load(file), wells)
    assert list(fit.estimates[["a", "b"]]) == pytest.approx([4, 1], abs=0.3)
    options = ["--dt", "0.01", "--model", str(file), "--start", "b=5/2", "--no-posterior", "--json"]
    found = json.loads(CliRunner().invoke(app, ["fit", str(series), *options]).stdout)["estimates"]
    assert [found[name] for name in "abc"] == pytest.approx([4, 2.5, 1], abs=0.3)


def test_a_standard_error_is_doubted_just_when_the_profile_is_far_wider(ou_path):
    """For the mean of a line, the profile is Fieller's interval, found here by least squares."""
    seen = set()
    for seed in range(12):
        x = ou_path(500, seed=seed)
        with warnings.catch_warnings(action="ignore"):
            fit = bl.fit(bl.Model("k*(m - x)", "D"), bl.TimeSeries(x, dt=0.01))
        m, error = fit.estimates["m"], fit.std_errors["m"]
        top, *sides = (least_squares_profile(x, [m + z * error - x[:-1]]) for z in (0, -4, 4))
        fall, doubted = top - max(sides), "far from quadratic" in " ".join(fit.warnings)
        if fall < 1.7 or fall > 1.93:
            assert doubted == (fall < 1.7)
            seen.add(doubted)
    assert seen == {True, False}


@pytest.mark.filterwarnings("ignore:The standard errors are too small")
def test_a_sharply_curved_ridge_is_followed_and_the_remedy_works(euler_path):
    x = euler_path(lambda x: 20 * (8 - x), lambda x: np.sqrt(1 + 4 * (x - 8) ** 2), 8, 1900)
    drift, diffusion, data = "160 - 20*x", "a + b*x + c*x^p", bl.TimeSeries(x, dt=0.01)
    with pytest.warns(bl.LangevinWarning, match="Give p in constants"):
        fit = bl.fit(bl.Model(drift, diffusion), data)

    def at(p):
        with warnings.catch_warnings(action="ignore"):
            held = bl.fit(bl.Model(drift, diffusion, constants={"p": p}), data)
        assert "quadratic" not in " ".join(held.warnings)
        return held.log_likelihood

    p, error = fit.estimates["p"], fit.std_errors["p"]
    left, top, right = (at(p + z * error) for z in (-0.02, 0, 0.02))
    assert top == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert (2 * top - left - right) / 0.02**2 == pytest.approx(1, abs=0.02)


def test_a_negative_base_among_the_candidates_does_not_blame_the_data(euler_path):
    x = euler_path(lambda x: 4 * x * (1 - (x / 2) ** 3), lambda x: 1.2 * x, 2, 5000)
    model = bl.Model("r*x*(1 - (x/K)^h)", sigma="s*x")
    with warnings.catch_warnings(action="ignore"):
        fit = bl.fit(model, bl.TimeSeries(x, dt=0.01), start={"K": -2, "h": 2})
    assert abs(fit.estimates["K"] - 2) < 3 * fit.std_errors["K"]
    assert "start was not used" in fit.warnings[0]


def test_a_start_that_fails_at_points_outside_the_sketch_is_mended():
    t = 0.01 * np.arange(40_000)
    variance = np.where(t < 390, 2 - t / 200, 1e-4)  # a line through the sketch goes below 0
    x = np.cumsum(np.sqrt(2 * variance * 0.01) * np.random.default_rng(0).standard_normal(len(t)))
    squares = np.diff(x) ** 2 / 0.02

    def cost(log_ends):
        diffusion = np.interp(t[:-1], t[[0, -2]], np.exp(log_ends))
        return (squares / diffusion + np.log(4 * np.pi * 0.01 * diffusion)).sum() / 2

    with warnings.catch_warnings(action="ignore"):
        fit = bl.fit(bl.Model("0", "a + b*t"), bl.TimeSeries(x, dt=0.01))
    best = optimize.minimize(cost, [0, -5], method="Nelder-Mead")
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.01)
