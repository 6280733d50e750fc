import json

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.blocking import DictToArrayBijection
from scipy import stats
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app

OU = bl.Model("-gamma*x", "Q")


@pytest.fixture
def uncompiled():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="module")
def paths(ou_path):
    def make(lengths, dt=0.1):
        random = np.random.default_rng(0)
        return [
            ou_path(n, dt, random.normal(2, 0.4), random.lognormal(0, 0.3), seed=k)
            for k, n in enumerate(lengths)
        ]

    return make


def numbers_in(text):
    return [float(word) for word in text.partition("(")[2].partition(")")[0].split(",")]


def test_the_density_is_that_of_the_printed_model_written_by_hand(paths, uncompiled):
    xs = paths([400, 50, 5, 1])
    built = bl.hierarchical_model(
        OU, bl.TimeSeries.from_trajectories(xs, dt=0.1), ["Q", "gamma"], "exact"
    )
    printed = dict(line.split(maxsplit=1) for line in str(built).splitlines()[1:])
    names = [rv.name for rv in built.free_RVs]
    values = built.replace_rvs_by_values(built.free_RVs)
    function, random = built.compile_fn([built.logp(), *values]), np.random.default_rng(0)
    start = DictToArrayBijection.map(built.initial_point())

    def at(u):
        return function(DictToArrayBijection.rmap(start._replace(data=u)))

    for u in random.normal(size=(3, len(start.data))):
        logp, *drawn = at(u)
        nudges = 1e-5 * np.eye(len(u))
        jacobian = [(np.hstack(at(u + h)[1:]) - np.hstack(at(u - h)[1:])) / 2e-5 for h in nudges]
        v = dict(zip(names, drawn, strict=True))
        median, width = numbers_in(printed["Q_median"])
        expected = (
            stats.norm.logpdf(v["gamma_mean"], *numbers_in(printed["gamma_mean"]))
            + stats.halfnorm.logpdf(v["gamma_sd"], 0, *numbers_in(printed["gamma_sd"]))
            + stats.lognorm.logpdf(v["Q_median"], width, scale=np.exp(median))
            + stats.halfnorm.logpdf(v["Q_log_sd"], 0, *numbers_in(printed["Q_log_sd"]))
            + stats.norm.logpdf(v["gamma"], v["gamma_mean"], v["gamma_sd"]).sum()
            + stats.lognorm.logpdf(v["Q"], v["Q_log_sd"], scale=v["Q_median"]).sum()
        )
        for x, gamma, q in zip(xs, v["gamma"], v["Q"], strict=True):
            decay = np.exp(-0.1 * gamma)
            spread = np.sqrt(q / gamma * (1 - decay**2))
            expected += stats.norm.logpdf(x[1:], decay * x[:-1], spread).sum()
        assert logp == pytest.approx(expected + np.linalg.slogdet(jacobian)[1], abs=1e-6)

    fixed = pm.do(built, {"Q_median": 2.0, "Q_log_sd": 0.5})
    moments = stats.lognorm(0.5, scale=2)
    assert pm.draw([fixed["Q_mean"], fixed["Q_sd"]]) == pytest.approx(
        [moments.mean(), moments.std()]
    )


@pytest.mark.parametrize(("lengths", "unit"), [([20] * 200, 1), ([20_000] * 10, 1e-9)])
def test_the_samplers_coordinates_are_nearly_standard_normal(lengths, unit, paths, uncompiled):
    """At a narrow and at a wide population alike, so there is no funnel."""
    data = bl.TimeSeries.from_trajectories([unit * x for x in paths(lengths)], dt=0.1 * unit)
    built = bl.hierarchical_model(OU, data, ["gamma", "Q"], "exact")
    start, slope = built.initial_point(), built.compile_dlogp([built["gamma"]])
    assert max(np.abs(u).max() for u in start.values()) < 0.3
    for shift in (-3.0, 0.0, 1.0):
        point = start | {"gamma_sd_scaled__": np.array(shift)}
        moved = point | {"gamma_score__": point["gamma_score__"] + 0.1}
        np.testing.assert_allclose((slope(point) - slope(moved)) / 0.1, 1, atol=0.3)


def test_the_graph_does_not_grow_with_the_number_of_trajectories(paths, uncompiled):
    def size(count):
        data = bl.TimeSeries.from_trajectories(paths([30] * count), dt=0.1)
        logp = bl.hierarchical_model(OU, data, "gamma", "exact").logp()
        return len(list(pytensor.graph.traversal.ancestors([logp])))

    assert size(10) == size(60)


def test_the_models_priors_and_a_bound_at_zero_are_taken_up(paths, uncompiled):
    model = bl.Model(
        "b - gamma*x",
        "Q",
        bounds={"gamma": (0, None), "b": (-1, 1)},
        priors={"gamma": "Gamma(4, 2)", "Q": "Exponential(1)"},
    )
    data = bl.TimeSeries.from_trajectories(paths([200] * 4), dt=0.1)
    built = bl.hierarchical_model(model, data, ["gamma"], "exact")
    printed = dict(line.split(maxsplit=1) for line in str(built).splitlines()[1:])
    assert printed["gamma"].startswith("LogNormal(log(gamma_median), gamma_log_sd)")
    assert (printed["gamma_median"], printed["Q"]) == ("Gamma(4, 2)", "Exponential(1)")
    assert printed["b"].endswith("on (-1, 1)")
    assert np.abs(pm.draw(built["b"], 50, random_seed=1)).max() <= 1
    assert np.isfinite(built.compile_logp()(built.initial_point()))


@pytest.mark.parametrize(
    ("model", "count", "varying", "message"),
    [
        (OU, 1, ["gamma"], "needs several trajectories"),
        (OU, 3, ["gama"], "Did you mean 'gamma'"),
        (OU, 3, [], "must list parameters"),
        (bl.Model("-a*x + a_sd", "Q"), 3, ["a"], "needs the name a_sd"),
        (bl.Model("-a*x", "Q", bounds={"a": (1, 3)}), 3, ["a"], "takes no bound"),
    ],
)
def test_what_makes_no_population_is_refused(model, count, varying, message, paths):
    data = bl.TimeSeries.from_trajectories(paths([50] * count), dt=0.1)
    with pytest.raises(bl.InputError, match=message):
        bl.hierarchical_model(model, data, varying)


@pytest.mark.slow
def test_the_command_reports_each_trajectory_beside_its_own_fit(paths, tmp_path):
    xs = dict(zip(["<a>", "b", "c", "d", "e", "short"], paths([1500] * 5 + [2]), strict=True))
    tables = [pd.DataFrame({"id": k, "t": 0.1 * np.arange(len(x)), "x": x}) for k, x in xs.items()]
    pd.concat(tables).to_csv(file := tmp_path / "cells.csv", index=False)
    words = ["fit", str(file), "--trajectory", "id", "--model", "ou", "--vary", "Q"]
    refused = CliRunner().invoke(app, [*words, "--robust"])
    assert (refused.exit_code, "--robust does not go with --vary" in refused.stderr) == (2, True)

    out = tmp_path / "out"
    words += ["--likelihood", "exact", "--seed", "1", "--json", "--out", str(out)]
    done = CliRunner().invoke(app, words, catch_exceptions=False)
    result = json.loads(done.stdout)
    assert result["warnings"] == []
    rows = result["trajectories"]["Q"]
    assert list(rows) == list(xs)
    alone = bl.fit(OU, bl.TimeSeries(xs["b"], dt=0.1), "exact")
    expected = alone.estimates["Q"], alone.std_errors["Q"]
    assert (rows["b"]["unpooled"], rows["b"]["unpooled_error"]) == pytest.approx(expected, rel=1e-3)
    assert rows["short"]["unpooled"] is None
    assert rows["short"]["sd"] > 3 * rows["b"]["sd"]
    with xr.open_datatree(out / "posterior.nc") as saved:
        assert list(saved.posterior["trajectory"].values) == list(xs)
        assert saved.posterior["Q_sd"].mean().item() == pytest.approx(
            result["population"]["Q_sd"]["mean"]
        )
    page = (out / "report.html").read_text("utf-8")
    assert (page.count("<img"), "&lt;a&gt;" in page, "<a>" in page) == (2, True, False)
