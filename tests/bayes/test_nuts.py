import pickle
import signal
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import rich

import bayes_langevin as bl
from bayes_langevin.backend.gradient import GradientProgram
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.bayes import nuts
from bayes_langevin.bayes.coordinates import Coordinates
from bayes_langevin.bayes.nuts import parameters_at, posterior_density
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.likelihoods import compiled

PRIORS = {"a": "StudentT(3, mu=1, sigma=2)", "Q": pm.Gamma.dist(20, 30)}
PLANE = {"x": "-a*x + b*y", "y": "-c*y"}, {"x": "Q", "y": "R", "x,y": "S"}
CASES = {
    "weighted nodes": (bl.Model("-a*x - b*x^3", "Q + c*x^2"), "small-tau", 5000),
    "time": (bl.Model("-a*x + b*sin(t)", sigma="s*exp(c*x)"), "small-tau", 300),
    "two variables": (bl.Model(*PLANE), "small-tau", 300),
    "binned": (bl.Model("-a*x", "Q + c*x^2"), "binned", 2000),
    "priors": (bl.Model("-a*x", "Q", priors=PRIORS), "small-tau", 300),
    "exact": (bl.Model("b - a*x", "Q", priors=PRIORS), "exact", 300),
    "exact, uneven": (bl.Model("b - a*x", "Q"), "exact", 300),
    "exact, two variables": (bl.Model(*PLANE, priors=PRIORS), "exact", 300),
    "on numpy": (bl.Model(lambda x, a: -pt.gamma(a) * x**2 / 9 - a * x, "Q"), "small-tau", 300),
}


@pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_samplers_density_is_the_logp_of_the_pymc_model(case, ou_path):
    model, likelihood, n = CASES[case]
    random = np.random.default_rng(0)
    x = np.column_stack([ou_path(n, 0.05, seed=i) for i in range(len(model.variables))])
    t = np.cumsum(random.uniform(0.04, 0.06, n) if "uneven" in case else np.full(n, 0.05))
    fit = bl.fit(model, bl.TimeSeries(x, t=t), likelihood)
    result = result_of(fit)
    coordinates = Coordinates.of(result.model, result.maximum, margin=0.5)
    density = posterior_density(
        result.maximum.objective, tuple(result.model.priors.items()), coordinates
    )
    assert isinstance(density, GradientProgram) == (case != "on numpy")

    built = fit.pymc_model
    values = [built.rvs_to_values[rv] for rv in built.free_RVs]
    symbols = {rv: pt.dscalar() for rv in built.free_RVs}
    scaled = [built.rvs_to_transforms[rv].forward(symbol) for rv, symbol in symbols.items()]
    to_scaled = compile_quickly(list(symbols.values()), scaled)
    logp = compile_quickly(values, [built.logp(jacobian=False)])
    steps = 1e-4 * np.eye(len(values))

    def expected(z):
        slope = (
            parameters_at(z + steps, coordinates) - parameters_at(z - steps, coordinates)
        ) / 2e-4
        theta = parameters_at(z, coordinates)
        return logp(*to_scaled(*map(np.array, theta)))[0] + np.linalg.slogdet(slope)[1]

    points = random.uniform(-1, 1, (4, len(values)))
    assert np.ptp([density(z)[0] - expected(z) for z in points]) < 1e-7
    slopes = [(expected(points[0] + h) - expected(points[0] - h)) / 2e-3 for h in 10 * steps]
    np.testing.assert_allclose(density(points[0])[1], slopes, atol=1e-5)


def test_a_fit_from_another_process_compiles_nothing_again(ou_fit, monkeypatch):
    expected = bl.intervals(ou_fit, kind="profile")
    returned = pickle.loads(pickle.dumps(ou_fit))
    monkeypatch.setattr(compiled, "compile_in_stages", None)
    assert bl.intervals(returned, kind="profile").equals(expected)


def test_a_notebook_shows_the_bar_without_ipywidgets(ou_fit, monkeypatch):
    shown = []

    def show(bar, **options):
        shown.append(bar._repr_mimebundle_([], [])["text/plain"])
        return SimpleNamespace(update=show)

    monkeypatch.setattr(rich.get_console(), "is_jupyter", True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=show))
    bl.sample(ou_fit, 1000, 2, seed=1, tune=200)
    assert "2400/2400" in shown[-1]


def press_ctrl_c_while_sampling(monkeypatch):
    nutpie = nuts._import_nutpie()
    real = nutpie.sample

    def sample(*args, **kwargs):
        sampler = real(*args, **kwargs)
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        return sampler

    monkeypatch.setattr(nutpie, "sample", sample)


@pytest.mark.parametrize("progressbar", [False, True])
@pytest.mark.parametrize("likelihood", ["exact", "fokker-planck"])
def test_ctrl_c_stops_the_chains_and_returns_nothing(likelihood, progressbar, ou_fit, monkeypatch):
    fit = bl.fit(ou_fit.model, ou_fit.data, likelihood)
    press_ctrl_c_while_sampling(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        bl.sample(fit, 100_000, progressbar=progressbar)
    before = time.process_time()
    time.sleep(0.2)
    assert time.process_time() - before < 0.1  # no chain is left running


@pytest.mark.parametrize("asked", [{"draws": 10**12}, {"tune": 10**12}, {"draws": 1e30}])
def test_more_draws_than_memory_holds_are_refused(asked, ou_fit):
    with pytest.raises(bl.InputError, match=r"GB of memory.*fewer draws"):
        bl.sample(ou_fit, **asked)


def test_the_posterior_is_the_same_if_nutpie_changes_its_compiled_model(
    ou_fit, ou_posterior, monkeypatch
):
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    drawn = bl.sample(ou_fit, 500, 2, seed=1, progressbar=False).posterior
    for name, error in ou_fit.std_errors.items():
        assert abs(drawn[name].mean() - ou_posterior.posterior[name].mean()) < 0.25 * error
