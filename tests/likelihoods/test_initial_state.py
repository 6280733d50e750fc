"""How a trajectory starts, against statsmodels' filter and series made without the package."""

import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, optimize, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of

pytestmark = pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")

DT = 0.1


def oscillator(**more):
    drift = {"x": "v", "v": "-w^2*x - g*v"}
    return bl.Model(drift, {"v": "Q"}, observed=["x"], measurement_noise="eps", **more)


def propagator(slope, diffusion, dt):
    """By Van Loan's method: the transition matrix, and the covariance of a step."""
    a, d = np.array(slope, dtype=float), len(slope)
    both = linalg.expm(np.block([[-a, 2 * np.diag(diffusion)], [0 * a, a.T]]) * dt)
    gain = both[d:, d:].T
    return gain, gain @ both[:d, d:]


def readings(x0, g, q, n=300, seed=0):
    random, (gain, noise) = np.random.default_rng(seed), propagator([[0, 1], [-4, -g]], [0, q], DT)
    states = [np.array(x0, dtype=float)]
    for kick in random.multivariate_normal([0, 0], noise, n - 1):
        states.append(gain @ states[-1] + kick)
    return np.array(states)[:, 0] + 0.1 * random.standard_normal(n)


def terms_by_statsmodels(y, initialise, w, g, Q, eps, **_):
    gain, noise = propagator([[0, 1], [-w * w, -g]], [0, Q], DT)
    matrices = {"transition": gain, "selection": np.eye(2), "state_cov": noise}
    model = KalmanFilter(1, 2, design=[[1, 0]], obs_cov=[[eps**2]], tolerance=0, **matrices)
    model.bind(np.ascontiguousarray(y))
    initialise(model)
    return model.loglikeobs()


@pytest.fixture(scope="module")
def noisy():
    return readings([1.0, 0.5], g=0.5, q=1.0)


STARTS = {
    "stationary": ("stationary", lambda model, p: model.initialize_stationary(), 0),
    "diffuse": ("diffuse", lambda model, p: model.initialize_diffuse(), 2),
    "known": (
        {"x": "x0", "v": (0.5, 0.2)},
        lambda model, p: model.initialize_known(np.array([p["x0"], 0.5]), np.diag([0, 0.04])),
        0,
    ),
    "partly known": (
        {"v": 0.5},
        lambda model, p: model.initialize_known(np.array([0, 0.5]), np.diag([1e8, 0])),
        1,
    ),
}


@pytest.mark.parametrize("kind", STARTS)
def test_each_start_has_the_likelihood_and_the_maximum_of_statsmodels(kind, noisy):
    initial, initialise, given = STARTS[kind]
    fit = bl.fit(oscillator(initial=initial), bl.TimeSeries(noisy, dt=DT))

    def value(in_errors):
        p = dict(fit.estimates + in_errors * fit.std_errors)
        return terms_by_statsmodels(noisy, lambda model: initialise(model, p), **p)[given:].sum()

    at_estimate = np.zeros(len(fit.estimates))
    assert fit.log_likelihood == pytest.approx(value(at_estimate), abs=1e-3)
    assert np.abs(optimize.approx_fprime(at_estimate, value, 1e-3)).max() < 0.02
    words = ["nothing", "the first point", "the first 2 points"][given]
    assert f"conditional on {words}" in " ".join(repr(fit).split())


def test_a_stationary_start_adds_the_density_of_the_first_point_to_the_exact_likelihood(ou_path):
    x = ou_path(40, dt=0.3)
    fit = bl.fit(bl.Model("-k*x", "Q", initial="stationary"), bl.TimeSeries(x, dt=0.3), "exact")
    k, q = fit.estimates
    covariance = q / k * np.exp(-k * 0.3 * np.abs(np.subtract.outer(range(40), range(40))))
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(x))
    assert fit.likelihood == "exact"


@pytest.mark.parametrize(("height", "n"), [(1, 300), (5, 300), (500, 30_000)])
def test_the_default_start_follows_a_ring_down_of_any_height_and_length(height, n):
    y = readings([height, 0], g=0.2, q=0.004, n=n)
    fit = bl.fit(oscillator(), bl.TimeSeries(y, dt=DT))
    assert (np.abs(fit.estimates - [2, 0.2, 0.004, 0.1]) < 3 * fit.std_errors).all()
    assert "diffuse start" in fit.statistics


@pytest.mark.slow
def test_the_default_start_stays_stationary_for_series_in_equilibrium(fit_silently):
    """All but those that happen to begin far out, which is a few in a hundred."""
    kept = 0
    for seed in range(20):
        y = readings([0, 0], g=0.5, q=1.0, n=900, seed=seed)[300:]
        fit = fit_silently(oscillator(), bl.TimeSeries(y, dt=DT))
        terms = terms_by_statsmodels(y, lambda m: m.initialize_stationary(), **fit.estimates)
        kept += fit.log_likelihood == pytest.approx(terms[1:].sum(), abs=1e-3)
    assert kept >= 18


def test_the_default_start_suits_a_driven_series():
    model, random = bl.Model.load("two-node-thermal"), np.random.default_rng(0)
    truth = {"Ri": 0.002, "Ci": 3e6, "Ce": 2e7, "Ra": 0.01, "Qi": 2e-6, "Qe": 1e-6, "eps": 0.03}
    inputs = {
        "Ta": 278 + 5 * np.sin(np.arange(1000) * 2 * np.pi / 96),
        "P": 3000.0 * np.repeat(random.random(100) > 0.5, 10),
    }
    fit = bl.fit(model, bl.simulate(model, truth, dt=900, seed=0, x0=[293, 290], inputs=inputs))
    assert all(abs(fit.estimates[p] - truth[p]) < 3 * fit.std_errors[p] for p in truth)


def test_tries_that_agree_on_a_ridge_do_not_end_the_search(monkeypatch):
    """On this series, the first three end where the envelope's capacity is infinite."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    model, series, truth, _ = __import__("start_study").CASES["building"]
    fit = bl.fit(model, series(np.random.default_rng(21)))
    assert all(abs(fit.estimates[p] - truth[p]) < 3 * fit.std_errors[p] for p in truth)


def test_an_epidemic_is_fitted_from_the_logarithm_of_its_infected():
    random, (susceptible, infected), seen = np.random.default_rng(0), (99_900, 100), []
    for i in range(5000):
        seen += [infected] * (i % 50 == 0)
        new, recovered = random.poisson([6e-8 * susceptible * infected, 0.002 * infected])
        susceptible, infected = susceptible - new, infected + new - recovered
    rate = "beta*S*I/N"
    model = bl.Model(
        {"S": f"-{rate}", "I": f"{rate} - gam*I"},
        {"S": f"{rate}/2", "I": f"({rate} + gam*I)/2", "S,I": f"-{rate}/2"},
        constants={"N": 1e5},
        observed={"y": "log(I)"},
        measurement_noise="eps",
        initial={"S": 99_900},
    )
    fit = bl.fit(model, bl.TimeSeries(np.log(seen) + 0.1 * random.standard_normal(100), dt=1))
    assert (np.abs(fit.estimates - [0.3, 0.1, 0.1]) < 3 * fit.std_errors).all()


def test_initial_values_hold_at_the_first_stamp_even_if_it_has_no_reading(noisy):
    initial, initialise, _ = STARTS["known"]
    y = np.where(np.arange(len(noisy)) < 3, np.nan, noisy)
    fit = bl.fit(oscillator(initial=initial), bl.TimeSeries(y, dt=DT))
    terms = terms_by_statsmodels(y, lambda m: initialise(m, fit.estimates), **fit.estimates)
    assert fit.log_likelihood == pytest.approx(terms.sum(), abs=1e-3)


def test_initial_values_do_not_hold_where_a_long_series_is_cut_into_stretches():
    y = readings([50, 0], g=0.5, q=1.0, n=60_000)
    fit = bl.fit(oscillator(initial={"x": 50, "v": 0}), bl.TimeSeries(y, dt=DT))
    assert (np.abs(fit.estimates - [2, 0.5, 1, 0.1]) < 3 * fit.std_errors).all()
    assert fit.warnings == ()


def test_models_with_different_starts_are_compared_on_the_same_readings(noisy):
    data = bl.TimeSeries(noisy, dt=DT)
    fits = {kind: bl.fit(oscillator(initial=kind), data) for kind in ("stationary", "diffuse")}
    fits["plain"] = bl.fit(bl.Model.load("ou"), data, "exact")
    with pytest.warns(bl.LangevinWarning, match="'stationary' also predicts 2 readings"):
        table = bl.compare_models(fits)
    terms = terms_by_statsmodels(
        noisy, lambda model: model.initialize_stationary(), **fits["stationary"].estimates
    )
    gamma, q = fits["plain"].estimates
    decay = np.exp(-gamma * DT)
    plain = stats.norm.logpdf(noisy[2:], decay * noisy[1:-1], np.sqrt(q / gamma * (1 - decay**2)))
    expected = [terms[2:].sum(), fits["diffuse"].log_likelihood, plain.sum()]
    assert list(table["log_likelihood"][list(fits)]) == pytest.approx(expected, abs=1e-3)


def test_a_start_serves_simulation_the_bootstrap_pymc_and_saving(tmp_path):
    model = oscillator(initial={"x": ("x0", 0.5), "v": 0})
    truth = {"w": 2, "g": 0.5, "Q": 0.1, "x0": 3, "eps": 0.01}
    runs = [bl.simulate(model, truth, 30, DT, seed) for seed in range(40)]
    firsts = np.array([run.x[0] for run in runs])
    assert stats.kstest(firsts, stats.norm(3, 0.5).cdf).pvalue > 0.01
    fit = bl.fit(model, bl.TimeSeries.from_trajectories(runs))
    assert fit.estimates["x0"] == pytest.approx(firsts.mean(), abs=0.01)

    result, moved = result_of(fit), fit.estimates.where(fit.estimates.index != "x0", 10).to_numpy()
    drawn = result.objective.bootstrap(result.data, moved).draw(moved, np.random.default_rng(0), 50)
    assert drawn[:, 0].mean() == pytest.approx(10, abs=0.3)

    with pm.Model() as context:
        values = dict(fit.estimates) | {"x0": pm.Flat("x0")}
        bl.Langevin("path", model, values, observed=fit.data)
    logp = context.compile_logp()({"x0": fit.estimates["x0"]})
    assert logp == pytest.approx(fit.log_likelihood)

    bl.save(tmp_path / "fit.nc", fit)
    assert repr(bl.load(tmp_path / "fit.nc")[0]) == repr(fit)


@pytest.mark.parametrize(
    ("arguments", "likelihood", "message"),
    [
        ({"initial": "stationery"}, None, 'must be "stationary", "diffuse", or a dict'),
        ({"initial": {"y": 0}}, None, "Unknown variable in initial"),
        ({"initial": {"x": (0, -1)}}, None, "must not be negative"),
        ({"initial": {"x": "diffuse"}}, None, "for the whole state"),
        ({"initial": {"x": "2*x"}}, None, "depends on the variable"),
        ({"initial": {"x": "x0"}}, None, "the first reading gives it"),
        ({"initial": "stationary"}, "small-tau", 'stationary start.*Use "exact"'),
        ({"initial": "stationary", "drift": "-k*x^3"}, None, "only for a linear model"),
        ({"initial": "stationary", "drift": "k"}, None, "no stationary distribution"),
    ],
)
def test_a_start_that_cannot_be_used_is_refused(arguments, likelihood, message, ou_fit):
    with pytest.raises(bl.InputError, match=message):
        bl.fit(bl.Model(**{"drift": "-k*x", "diffusion": "Q"} | arguments), ou_fit.data, likelihood)


def test_a_known_start_of_a_state_that_is_read_exactly_only_serves_simulation():
    model = bl.Model("-k*x", "Q", initial={"x": 4})
    data = bl.simulate(model, {"k": 1, "Q": 1}, 500, 0.01, seed=0)
    assert data.x[0] == 4
    assert bl.fit(model, data).estimates.equals(bl.fit(bl.Model("-k*x", "Q"), data).estimates)


@pytest.mark.parametrize("initial", [None, "diffuse"])
def test_a_hidden_coefficient_may_act_on_an_input_that_begins_at_0(initial):
    """Against statsmodels' regression with a wandering coefficient, and its exact diffuse start."""
    random, n = np.random.default_rng(0), 300
    u = np.append(np.zeros(20), random.normal(1, 1, n - 20))
    y = (2 + np.cumsum(random.normal(0, 0.1, n))) * u + random.normal(0, 0.3, n)
    reading = {"observed": {"y": "b*u"}, "inputs": ["u"], "measurement_noise": "eps"}
    model = bl.Model({"b": "0"}, {"b": "S"}, initial=initial, **reading)
    with warnings.catch_warnings(action="ignore"):
        fit = bl.fit(model, bl.TimeSeries(y, dt=1, inputs={"u": u}))
        options = {"time_varying_regression": True, "mle_regression": False}
        peer = SARIMAX(y, u, (0, 0, 0), use_exact_diffuse=True, **options).fit(disp=False)
    expected = [peer.params[0] / 2, np.sqrt(peer.params[1])]
    assert (np.abs(fit.estimates - expected) < 0.2 * fit.std_errors).all()
