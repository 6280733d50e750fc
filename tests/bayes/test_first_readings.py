"""Short trajectories, whose first readings depend on their own parameters."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest

import bayes_langevin as bl
from bayes_langevin.bayes.population import Population
from bayes_langevin.data.series import recording_of
from bayes_langevin.model.model import specification_of

CENTRED = bl.Model("k*(m - x)", "Q")
PLANE = bl.Model({"x": "k*(m - x)", "y": "k*(x - y)"}, {"x": "Q", "y": "Q"})


@pytest.fixture
def study(monkeypatch):
    """The calibration study, for its simulators and for sampling without a compilation."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield __import__("population_study")


def tracks(count, n, centre_sd=2.0, dt=0.1):
    """(count, n) in equilibrium, with k = Q = 1."""
    random, decay = np.random.default_rng(0), np.exp(-dt)
    x = random.standard_normal((n, count))
    for i in range(1, n):
        x[i] = decay * x[i - 1] + np.sqrt(1 - decay**2) * x[i]
    return (x + random.normal(0, centre_sd, count)).T


def series(paths, dt=0.1):
    return bl.TimeSeries.from_trajectories(list(paths), dt=dt)


def population_of(model, data, varying, likelihood="exact"):
    return Population.of(specification_of(model), recording_of(data), varying, likelihood, None)


@pytest.mark.parametrize(
    ("count", "n", "varying", "in_equilibrium", "name", "error"),
    [
        (200, 30, ["m"], True, "k", 0.2),  # which is 0.2 without the regression
        (100, 30, ["m"], False, "k", 0.2),
        (100, 30, ["m", "Q"], True, "k", 0.25),
        (300, 12, ["k"], True, "k_median", 0.15),
    ],
)
@pytest.mark.slow
def test_the_posterior_holds_the_truth(count, n, varying, in_equilibrium, name, error, study):
    design = study.short_trajectories(count, n, varying, in_equilibrium)
    model = bl.hierarchical_model(design.model, design.simulate(0), varying, "exact")
    draws, divergences = study.posterior_of(model, design.truth, seed=0)
    distance = (draws.mean(axis=0) - list(design.truth.values())) / draws.std(axis=0)
    assert (np.abs(distance) < 3).all()
    assert draws[:, list(design.truth).index(name)].std() < error
    assert divergences == 0


def test_a_slow_trajectory_is_expected_far_out_on_either_side(study):
    """Against the mean of log k given the first reading, by Bayes' rule on a grid."""
    design = study.short_trajectories(1000, 12, ["k"], in_equilibrium=True)
    data = design.simulate(0)
    [effect] = population_of(design.model, data, "k").approximation.effects
    u, first = np.linspace(-4, 4, 201), data.x[::13, None]
    weights = np.exp(-((u / study.WIDE_LOG_SD) ** 2) / 2 + u / 2 - np.exp(u) * first**2 / 2)
    expected = weights @ u / weights.sum(axis=1)
    assert np.std(effect.fitted - expected) < 0.5 * expected.std()


def test_the_mean_and_sd_are_those_of_the_whole_population(study):
    """However much the first readings explain, the values vary as independent draws would."""
    built = bl.hierarchical_model(CENTRED, series(tracks(50, 30)), ["m", "Q"], "exact")
    fixed = pm.do(built, {"m_mean": 5.0, "m_sd": 3.0, "m_start_link": [2.0]})
    m = pm.draw(fixed["m"], 1000, random_seed=1)
    assert (m.mean(), m.std()) == pytest.approx((5, 3), rel=0.02)
    assert m.mean(axis=1).std() == pytest.approx(3 / np.sqrt(50), rel=0.1)
    assert m.std(axis=1).std() == pytest.approx(3 / np.sqrt(2 * 49), rel=0.15)


def test_the_printed_model_says_what_it_assumes_of_the_start(study):
    x = tracks(20, 30)
    scattered, released = (
        dict(bl.hierarchical_model(CENTRED, series(each), ["m", "Q"], "exact").priors)
        for each in (x, x - x[:, :1] + 0.1)
    )
    assert scattered["m"].endswith("regressed on x at its start")
    assert scattered["Q"].endswith("regressed on x, x^2 at its start")
    assert released["m"].endswith("independent of its first reading")
    assert set(released) == {"k", "m", "m_mean", "m_sd", "Q", "Q_median", "Q_log_sd"}


@pytest.mark.parametrize(
    ("drift", "power"), [("k*(m - x)", -1), ("(m - x)/k", 1), ("m - k*x", 0)], ids=str
)
def test_the_priors_of_a_centre_have_a_fixed_width_in_the_force(drift, power, study):
    built = bl.hierarchical_model(bl.Model(drift, "Q"), series(tracks(30, 60)), "m", "exact")
    for name in ("m_mean", "m_sd"):
        slow, fast = (pm.draw(pm.do(built, {"k": k})[name], 50, random_seed=1) for k in (1.0, 2.0))
        assert fast.std() / slow.std() == pytest.approx(2.0**power, rel=0.02)


def test_a_population_of_no_width_is_no_false_mode(study):
    """Each z-score costs z²/2, however narrow the population."""
    built = bl.hierarchical_model(CENTRED, series(tracks(20, 30) + 5), "m", "exact")
    logp, point = built.compile_logp(), built.initial_point() | {"m_sd_scaled__": -500.0}
    at_mean, spread = (logp(point | {"m_score__": np.full(20, z)}) for z in (0.0, 1.0))
    assert at_mean - spread == pytest.approx(10, rel=0.01)


def test_first_readings_that_the_likelihood_counts_are_not_counted_again():
    model = bl.Model("-k*(x - m)", "Q", measurement_noise="s", initial="stationary")
    x = tracks(20, 30) + 0.3 * np.random.default_rng(0).standard_normal((20, 30))
    [found] = population_of(model, series(x), "m", None).regressors
    assert found.names == ()


def test_centres_far_apart_are_not_taken_for_a_slow_rate():
    x = tracks(40, 100, centre_sd=1000)
    found = population_of(CENTRED, series(x), "m").approximation
    assert found.centre[0] == pytest.approx(1, abs=0.3)
    assert np.abs(found.effects[0].values - x.mean(axis=1)).max() < 1


@pytest.mark.filterwarnings("ignore:The step is too coarse")
def test_a_vector_state_gives_the_shared_rate():
    random = np.random.default_rng(0)
    m, states = random.normal(0, 2, 100), np.zeros((200, 100, 2))
    for i in range(1, 200):  # Euler's steps, for which small-tau is exact
        x, y = states[i - 1].T
        noise = np.sqrt(2 * 0.1) * random.standard_normal((100, 2))
        states[i] = states[i - 1] + 0.1 * np.column_stack([m - x, x - y]) + noise
    population = population_of(PLANE, series(states[-30:].swapaxes(0, 1)), "m", "small-tau")
    assert population.regressors[0].names == ("x", "y")
    assert population.approximation.centre[0] == pytest.approx(1, abs=0.2)
    assert population.approximation.effects[0].sd == pytest.approx(2, abs=0.5)


@pytest.mark.filterwarnings("ignore:The step is too coarse")
def test_an_angle_is_regressed_the_shortest_way_round_from_each_first_transition():
    x = np.pi + 0.2 * tracks(12, 60, centre_sd=1)
    x[3, :2], x[5, 1] = np.nan, np.nan
    first = np.where(np.isin(range(12), (3, 5)), x[:, 2], x[:, 0])
    model = bl.Model("k*sin(x)", "Q", period="2*pi")
    [found] = population_of(model, series((x + np.pi) % (2 * np.pi) - np.pi), "Q", None).regressors
    np.testing.assert_allclose(found.values[:, 0], (first - first.mean()) / first.std(ddof=1))


def test_gaps_in_short_trajectories_warn_and_the_remedy_gives_the_rate():
    x, t = tracks(200, 30, dt=0.2), 0.2 * np.arange(30)
    kept = np.random.default_rng(1).random(x.shape) > 0.25
    with pytest.warns(bl.LangevinWarning, match="Leave out the rows with missing values"):
        population_of(CENTRED, series(np.where(kept, x, np.nan), 0.2), "m")
    runs = [bl.TimeSeries(path[rows], t=t[rows]) for path, rows in zip(x, kept, strict=True)]
    bridged = population_of(CENTRED, bl.TimeSeries.from_trajectories(runs), "m", "auto")
    assert bridged.approximation.centre[0] == pytest.approx(1, abs=0.2)
