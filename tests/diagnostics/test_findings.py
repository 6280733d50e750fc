"""The warnings, the checks and the verdict agree, since they read one list."""

import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.diagnostics.findings import findings_of
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.likelihoods.fokker_planck import likelihood as fokker_planck

pytestmark = pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")


def quoted(fit):
    return bl.intervals(fit, "recommended")["kind"].iloc[0]


@pytest.fixture(scope="module")
def series(ou_path):
    return bl.TimeSeries(ou_path(5000, dt=0.1), dt=0.1)


@pytest.mark.parametrize("bounds", [{"Q": (None, 0.9)}, {"gamma": (1.5, None)}])
def test_a_bound_that_the_data_press_against_leaves_nothing_to_quote(series, bounds, tmp_path):
    fit = bl.fit(bl.Model("-gamma*x", "Q", bounds=bounds), series, "exact")
    assert quoted(fit) == "none"
    assert f"Quote no interval. {fit.warnings[0]}" in " ".join(repr(fit).split())
    bl.save(tmp_path / "fit.nc", fit)
    assert repr(bl.load(tmp_path / "fit.nc")[0]) == repr(fit)


def test_a_sign_voids_the_fit_only_if_the_data_reject_it(series):
    """The true offset is 0, which one of the two signs must rest on. The true slope is -1."""
    either = [
        bl.fit(bl.Model("a - gamma*x", "Q", bounds={"a": limits}), series, "exact")
        for limits in ((0, None), (None, 0))
    ]
    assert any(fit.estimates["a"] == 0 for fit in either)
    assert [quoted(fit) for fit in either] == ["profile", "profile"]
    assert quoted(bl.fit(bl.Model("b*x", "Q", bounds={"b": (0, None)}), series, "exact")) == "none"


def test_a_variance_at_its_natural_zero_keeps_its_interval(euler_path):
    x = euler_path(lambda x: -x, lambda x: np.sqrt(2 / (1 + 0.1 * x * x)), 0.0, 5000, dt=0.002)
    model = bl.Model("-gamma*x", "q0 + q2*x^2", bounds={"q2": (0, None)})
    fit = bl.fit(model, bl.TimeSeries(x, dt=0.002))
    assert fit.estimates["q2"] == 0
    assert quoted(fit) != "none"
    assert not any("not reliable" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_a_grid_that_was_not_verified_fails_the_step_check_and_the_verdict(ou_path, monkeypatch):
    monkeypatch.setattr(fokker_planck, "TOLERANCE", 1e-14)
    fit = bl.fit(bl.Model.load("ou"), bl.TimeSeries(ou_path(60, dt=0.5), dt=0.5), "fokker-planck")
    [warning] = fit.warnings
    step = bl.check(fit).loc["step"]
    assert not step["passed"]
    assert f"{step['message']} {step['remedy']}" == warning
    assert quoted(fit) == "none"


def test_bins_that_are_too_wide_fail_the_step_check_too(ou_path):
    data = bl.TimeSeries(ou_path(200_000, dt=0.001), dt=0.001)
    fit = bl.fit(bl.Model("-gamma*x", "Q"), data, "binned", bins=2)
    failed = {finding.text for finding in findings_of(result_of(fit)) if finding.failed}
    assert fit.warnings and set(fit.warnings) <= failed
    assert "bins are too wide" in bl.check(fit).loc["step", "message"]
    assert quoted(fit) == "none"
