"""The likelihoods report their work, and the searches that have a budget keep to it."""

from dataclasses import replace

import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.discovery import shortlist
from bayes_langevin.estimation import choice
from bayes_langevin.likelihoods.kalman.initial_values import search
from bayes_langevin.model.model import as_model, specification_of
from bayes_langevin.progress import OverBudget, budget

WELL = bl.Model.load("double-well")


@pytest.fixture(scope="module")
def well():
    return bl.simulate(WELL, dict.fromkeys(WELL.parameters, 1.0), 1000, 0.3, seed=0)


@pytest.mark.parametrize("likelihood", ["small-tau", "fokker-planck", "kalman"])
def test_a_fit_ends_when_its_budget_does(well, likelihood, fit_silently):
    with budget(1e12) as work:
        fit_silently(WELL, well, likelihood)
    with pytest.raises(OverBudget), budget((1e12 - work.left) / 4):
        fit_silently(WELL, well, likelihood)


def test_auto_goes_on_without_a_likelihood_that_is_too_costly(well, monkeypatch, fit_silently):
    monkeypatch.setattr(choice, "_allowance", lambda data: 1e6)
    fit = fit_silently(WELL, well, "auto")
    assert fit.likelihood == "small-tau"
    assert "fokker-planck exceeds its budget of work" in " ".join(repr(fit).split())


def test_a_rival_that_is_too_costly_is_dropped_with_a_note(ou_path, monkeypatch):
    monkeypatch.setattr(shortlist, "_work_for", lambda data: 1e4)
    fits = bl.discover(bl.TimeSeries(ou_path(5000), dt=0.01), likelihood="small-tau")
    assert list(fits) == ["D1: x; D2: 1"]
    assert any("was dropped" in warning for warning in fits["D1: x; D2: 1"].warnings)


def test_a_search_for_initial_values_says_that_it_was_cut_short(monkeypatch, fit_silently):
    model = bl.Model.load("damped-oscillator")
    truth = {"w": 1, "mu": 0, "g": 0.3, "Q": 1, "eps": 0.2}
    data = bl.simulate(model, truth, 500, 0.5, seed=0)
    whole = fit_silently(model, data)
    monkeypatch.setattr(search, "_WORK", 0)
    monkeypatch.setattr(search, "_AGREEING", 100)
    fit = fit_silently(model, data)
    assert "used up its budget" in fit.warnings[0]
    assert not whole.warnings
    np.testing.assert_allclose(fit.estimates, whole.estimates, atol=1e-3)


def test_a_start_from_a_similar_fit_spares_the_search_and_ends_at_the_same_maximum(ou_path):
    model, data = bl.Model("-gamma*x", "Q*exp(c*x)"), bl.TimeSeries(ou_path(2000), dt=0.01)
    start = specification_of(model).starting_at({"gamma": 1, "Q": 1, "c": 0})
    with budget(1e12) as cold:
        searched = bl.fit(model, data)
    with budget(1e12) as warm:
        fit = bl.fit(as_model(replace(start, starts_near=True)), data)
    np.testing.assert_allclose(fit.estimates, searched.estimates, atol=1e-4)
    assert warm.left > cold.left
