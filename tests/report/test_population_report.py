import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import bayes_langevin as bl
from bayes_langevin.bayes import pooling
from bayes_langevin.report import page, terminal
from bayes_langevin.report.document import to_json
from bayes_langevin.report.population import PopulationReport

RATES = np.array([0.8, 0.9, 1.0, 1.1, 1.2, 1.3])


@pytest.fixture
def report_of(ou_path, monkeypatch):
    """With independent draws about the truth in place of NUTS, which takes PyMC long to compile."""

    def sample(population, model, draws, chains, *_):
        random, dims = np.random.default_rng(0), ("chain", "draw")
        centres = {"gamma_mean": 1.05, "gamma_sd": 0.2, "Q": 1.0}
        drawn = {k: (dims, random.normal(v, 0.02, (chains, draws))) for k, v in centres.items()}
        drawn["gamma"] = (*dims, "trajectory"), random.normal(RATES, 0.02, (chains, draws, 6))
        stats = xr.Dataset({"diverging": (dims, np.zeros((chains, draws), bool))})
        groups = {"posterior": xr.Dataset(drawn), "sample_stats": stats}
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"seed": 0}), **groups})

    def make(likelihood="exact", noise=0.0):
        runs = np.array([ou_path(400, 0.3, rate, 1.0, seed=k) for k, rate in enumerate(RATES)])
        runs += noise * np.random.default_rng(1).standard_normal(runs.shape)
        data = bl.TimeSeries.from_trajectories(list(runs), dt=0.3, time_unit="s")
        fitting = bl.Model("-gamma*x", "Q"), data, ["gamma"], likelihood, None
        return PopulationReport.of(*fitting, 0.9, 1000, 2, 0, target_accept=0.8, progressbar=False)

    monkeypatch.setattr(pooling, "sample_population", sample)
    return make


def test_the_terminal_the_json_and_the_page_lead_with_what_to_quote(report_of, capsys):
    report = report_of()
    terminal.show_report(report)
    assert "Quote the posterior intervals" in capsys.readouterr().out.splitlines()[1]
    printed = json.loads(to_json(report.as_json()))
    assert printed["verdict"].startswith("Quote the posterior intervals")
    assert [check["passed"] for check in printed["checks"].values()] == [True, True]

    answer = report.answer()
    mean = answer.quotes[0]
    assert [float(end) for end in mean.ends] == pytest.approx([1.017, 1.083], abs=0.003)
    assert (mean.name, mean.unit) == ("gamma_mean", {"s": -1})
    text = page.render(report, answer, {}).partition("<body>")[2]
    marks = ["Quote the posterior", "90% posterior interval", "Each trajectory", "<details>"]
    places = [text.index(mark) for mark in marks]
    assert places == sorted(places)


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"likelihood": "small-tau"}, "The estimates are biased"), ({"noise": 0.5}, "check failed")],
)
def test_a_bias_or_a_failed_check_leaves_nothing_to_quote(options, reason, report_of):
    with pytest.warns(bl.LangevinWarning):
        report = report_of(**options)
    assert report.verdict().startswith("Quote no interval")
    assert reason in report.verdict()
    assert all(quote.ends == () for quote in report.answer().quotes)


def test_draws_that_diverged_leave_nothing_to_quote(report_of):
    posterior = (report := report_of()).posterior.copy(deep=True)
    posterior["sample_stats"]["diverging"][0, :3] = True
    verdict = replace(report, posterior=posterior).verdict()
    assert verdict.startswith("Quote no interval. 3 of 2000 draws diverged")
