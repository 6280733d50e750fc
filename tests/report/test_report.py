import io
from dataclasses import replace

import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.report import figures
from bayes_langevin.report.fit import FitReport
from bayes_langevin.report.folder import with_earlier, write_report
from bayes_langevin.report.page import as_png
from bayes_langevin.report.population import PopulationReport
from bayes_langevin.storage import netcdf
from bayes_langevin.storage.atomic import write_files


def test_of_very_many_parameters_those_whose_intervals_differ_most_are_drawn(ou_fit):
    one = bl.compare_intervals(ou_fit).query("parameter == 'Q'")
    table = pd.concat([one.assign(parameter=f"p{i}") for i in range(120)], ignore_index=True)
    table.loc[(table["parameter"] == "p100") & (table["kind"] == "profile"), "upper"] += 1
    axes = figures.draw_intervals(table)
    plt.close(axes[0].figure)
    assert "24 of 120" in axes[0].figure.get_suptitle()
    assert axes[-1].get_xlabel() == "p100"


@pytest.mark.usefixtures("blank_figures")
def test_the_rivals_of_a_search_are_in_the_page_and_the_json(ou_fit, tmp_path):
    plain = FitReport.of(ou_fit, None, 0.95)
    assert plain.as_json()["rivals"] is None
    rivals = pd.DataFrame({"drift": ["a*x", "a*x + b*x^3"], "score": ["0.0", "3.1"]})
    searched = replace(plain, rivals=rivals, selection=("One is <clearly> best.",))
    assert searched.as_json()["rivals"][1] == {"drift": "a*x + b*x^3", "score": "3.1"}
    write_report(tmp_path, searched, overwrite=False)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "a*x + b*x^3" in page
    assert "One is &lt;clearly&gt; best." in page


def page_of(folder, fit, posterior=None, checks=None):
    checks = bl.check(fit) if checks is None else checks
    table = bl.compare_intervals(fit, posterior, kinds=["bpci"])
    report = FitReport(
        result=result_of(fit), posterior=posterior, level=0.95, checks=checks, intervals=table
    )
    write_report(folder, report, overwrite=False)
    return (folder / "report.html").read_text(encoding="utf-8").partition("<body>")[2]


@pytest.fixture
def blank_figures(monkeypatch):
    monkeypatch.setattr("bayes_langevin.report.page.as_png", lambda *_: (b"png", None))


@pytest.mark.usefixtures("blank_figures")
def test_the_page_leads_with_the_answer_and_ends_with_the_sampler(ou_fit, ou_posterior, tmp_path):
    page = page_of(tmp_path, ou_fit, ou_posterior)
    upper = bl.intervals(ou_fit, "recommended").loc["gamma", "upper"]
    marks = [
        "Quote the profile interval",
        "<mi>γ</mi>",
        f"{upper:.2f}",
        "The series, as it was read",
    ]
    marks += [
        "beside simulations",
        "potential",
        "<h2>95% intervals",
        "NUTS in 4 chains",
        "<details>",
    ]
    places = [page.index(mark) for mark in marks]
    assert places == sorted(places)
    assert f"{upper:.2f}]$" in (tmp_path / "estimates.tex").read_text(encoding="utf-8")


@pytest.mark.usefixtures("blank_figures")
def test_diagnostics_that_fail_are_unfolded(ou_fit, ou_posterior, tmp_path):
    page = page_of(tmp_path, ou_fit, ou_posterior.isel(draw=slice(30)))
    assert "<details open>" in page
    assert "effective sample size (ESS) is below 400" in page
    assert "or the posterior interval" not in page


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("chains", [1, 4])
def test_the_diagnostics_are_those_of_arviz(ou_fit, ou_posterior, chains, tmp_path):
    posterior = ou_posterior.isel(chain=slice(chains))
    page_of(tmp_path, ou_fit, posterior)
    table = pd.read_csv(tmp_path / "diagnostics.csv", index_col="parameter")
    expected = arviz_stats.summary(posterior, round_to="none").loc[table.index, table.columns]
    np.testing.assert_allclose(table, expected, rtol=1e-9)


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.filterwarnings("ignore:.*since no interval of this fit does")
def test_a_biased_fit_has_no_interval_in_its_tables(ou_path, fit_silently, tmp_path):
    fit = fit_silently(bl.Model.load("ou"), bl.TimeSeries(ou_path(3000, 0.5), dt=0.5))
    assert "No interval is quoted" in page_of(tmp_path, fit)
    latex = (tmp_path / "estimates.tex").read_text(encoding="utf-8")
    assert "parameter & estimate \\\\" in latex
    assert "may be biased" in latex


def test_a_fit_without_its_series_has_what_needs_none(ou_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(netcdf, "MAX_VALUES", 100)
    bl.save(tmp_path / "long.nc", ou_fit)
    page = page_of(tmp_path / "out", bl.load(tmp_path / "long.nc")[0], checks=bl.check(ou_fit)[:0])
    assert "95% profile interval" in page
    assert "too long to be saved" in page
    assert {file.stem for file in (tmp_path / "out").glob("*.png")} == {"intervals", "landscape"}


def test_a_driven_angle_with_gaps_in_two_runs_has_every_figure(fit_silently, tmp_path):
    model, runs = bl.Model("u - K*sin(x)", "Q", inputs=["u"], period="2*pi"), []
    for seed in (1, 2):
        u = np.sin(np.arange(600) / 30)
        x = bl.simulate(model, {"K": 1, "Q": 0.5}, dt=0.02, seed=seed, inputs={"u": u}).x.copy()
        x[100:110], u[300] = np.nan, np.nan
        runs.append(bl.TimeSeries(x, dt=0.02, inputs={"u": u}))
    page = page_of(tmp_path, fit_silently(model, bl.TimeSeries.from_trajectories(runs)))
    assert "range of 19 simulations" in page
    drawn = {file.stem for file in tmp_path.glob("*.png")}
    assert drawn == {"series", "fit", "response", "simulations", "landscape", "intervals", "checks"}


def test_a_phone_gets_the_same_panels_one_below_the_other(ou_fit):
    wide, narrow = (
        plt.imread(io.BytesIO(png)) for png in as_png(lambda: bl.plot_fit(ou_fit), stacked=True)
    )
    assert narrow.shape[0] == 2 * wide.shape[0]
    assert narrow.shape[1] < 0.55 * wide.shape[1]
    assert (narrow < 1).sum() == (wide < 1).sum()


def test_a_folder_holds_one_kind_of_result_and_the_users_own_files(tmp_path):
    def replace(names):
        write_files(tmp_path, dict.fromkeys(names, b""), True, with_earlier(tmp_path, names))
        return {path.name for path in tmp_path.iterdir()}

    (tmp_path / "trajectories.csv").touch()
    assert (
        replace(FitReport.FILES)
        == replace(FitReport.FILES)
        == {*FitReport.FILES, "trajectories.csv"}
    )
    assert replace(PopulationReport.FILES) == set(PopulationReport.FILES)
    assert replace(FitReport.FILES) == set(FitReport.FILES)
