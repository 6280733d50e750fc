import pickle
import re

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.signal import lfilter
from statsmodels.datasets import nile, sunspots

import bayes_langevin as bl
from bayes_langevin.discovery import stepwise
from bayes_langevin.discovery.screening import proposals
from bayes_langevin.discovery.wording import as_code, as_file, in_words
from bayes_langevin.estimation.fit import result_of

pytestmark = pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")

OU, N, DT = bl.Model("-gamma*x", "Q"), 1000, 0.1
T = np.arange(N) * DT


def best_of(x, model=OU, **options):
    fits = bl.extend(bl.fit(model, bl.TimeSeries(x, dt=DT, **options), "auto"))
    return next(iter(fits.items()))


def kicked(sizes):
    """gamma = 1, with these factors on the kicks of Q = 1."""
    kicks = sizes * np.random.default_rng(1).standard_normal(N)
    return lfilter([np.sqrt(-np.expm1(-2 * DT))], [1, -np.exp(-DT)], kicks)


@pytest.fixture(scope="module")
def seasonal(ou_path):
    x = ou_path(N, DT) + np.sin(2 * np.pi * T / 1.2) + 0.4 * np.cos(4 * np.pi * T / 1.2)
    x += np.random.default_rng(1).normal(0, 0.4, N)
    model = bl.Model("-gamma*x", "Q", bounds={"gamma": (0, None)})
    return bl.extend(bl.fit(model, bl.TimeSeries(x, dt=DT), "exact"))


def test_it_goes_on_while_that_pays_and_the_parameters_keep_their_meaning(seasonal):
    (name, best), *_ = seasonal.items()
    assert name == "season (period 1.2, 2 harmonics), measurement noise"
    truth = {"gamma": 1, "Q": 1, "A1": 0, "B1": 1, "A2": 0.4, "B2": 0, "eps": 0.4}
    ends = bl.intervals(best, "recommended", 0.999)
    assert all(ends.lower[p] < value < ends.upper[p] for p, value in truth.items())
    assert list(seasonal)[-1] == "as given"


def test_it_prints_the_model_in_words_the_path_and_the_verdict(seasonal):
    text = repr(seasonal)
    assert re.match(r"A relaxation over .*, with a wave of 1.2 time units, read with noise\.", text)
    gain = next(iter(seasonal.values())).log_likelihood - seasonal["as given"].log_likelihood
    assert re.search(rf"measurement noise +\S+ +{gain:.1f} +\S+ +best", text)
    assert "Quote the profile interval" in text


def test_the_code_and_the_model_file_give_the_same_fit(seasonal, tmp_path):
    best = next(iter(seasonal.values()))
    names = {"bl": bl, "data": best.data}
    exec(as_code(result_of(best)), names)
    (tmp_path / "best.toml").write_text(as_file(result_of(best)))
    for fit in names["fit"], bl.fit(bl.Model.load(tmp_path / "best.toml"), best.data):
        assert fit.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)
        assert fit.model.bounds == best.model.bounds


def test_a_selected_fit_says_so_when_saved_or_pickled(seasonal, tmp_path):
    bl.save(tmp_path / "run.nc", next(iter(seasonal.values())))
    copy = next(iter(pickle.loads(pickle.dumps(seasonal)).values()))
    for fit in bl.load(tmp_path / "run.nc")[0], copy:
        assert any("intervals are optimistic" in warning for warning in fit.warnings)
    assert not any("optimistic" in warning for warning in seasonal["as given"].warnings)


def test_a_right_model_is_left_alone(ou_path):
    assert [best_of(ou_path(N, DT, seed=seed))[0] for seed in range(5)] == ["as given"] * 5


def test_the_gain_that_is_foreseen_for_a_line_is_that_of_its_fit(ou_path):
    first = bl.fit(OU, bl.TimeSeries(ou_path(N, DT) + np.sin(3.7 * T), dt=DT), "exact")
    [foreseen] = (gain for gain, one, *_ in proposals(result_of(first)) if one.name == "line")
    name, best = next(iter(bl.extend(first).items()))
    assert float(re.fullmatch(r"line \(period (\S+)\)", name)[1]) == pytest.approx(1.698, abs=0.005)
    assert best.log_likelihood - first.log_likelihood == pytest.approx(foreseen, abs=1)


@pytest.mark.parametrize(
    ("expected", "make"),
    [
        ("trend", lambda path: path(N, DT) + T / 5),
        ("hidden slow level", lambda path: path(N, DT, 5, 5) + path(N, DT, 0.1, 0.1, seed=1)),
        ("regimes of Q", lambda path: kicked(1 + 2 * (np.sin(T**1.5 / 20) > 0))),
        ("jumps", lambda path: kicked(1 + 7 * (np.random.default_rng(2).random(N) < 0.03))),
        ("season in the diffusion", lambda path: kicked(np.exp(np.sin(2 * np.pi * T / 4.8) / 2))),
    ],
)
def test_the_extension_that_a_series_has_is_chosen(expected, make, ou_path):
    assert best_of(make(ou_path))[0].split(" (")[0] == expected


def test_a_season_that_changes_gets_amplitudes_that_wander(ou_path):
    n, random = 400, np.random.default_rng(1)
    waves = np.exp(2j * np.pi * np.outer(T[:n] / 1.2, [1, 2])).view(float)
    walks = np.cumsum(random.normal(0, np.sqrt(2 * 0.01 * DT), (n, 4)), axis=0)
    x = ou_path(n, DT) + (waves * (np.array([3, 0, 2, 0]) + walks - walks[0])).sum(axis=1)
    name, best = best_of(x)
    assert name == "season (period 1.2, 2 harmonics), wandering season"
    assert re.fullmatch(r"A relaxation .*1.2 time units that wanders\.", in_words(result_of(best)))
    ends = bl.intervals(best, "recommended", 0.999)
    truth = {"gamma": 1, "Q": 1, "Qs": 0.01, "A1": 3, "A2": 2}
    assert all(ends.lower[p] < value < ends.upper[p] for p, value in truth.items())
    ahead = bl.forecast(best, 2.4, seed=1)
    assert np.ptp(ahead["mean"]) == pytest.approx(np.ptp(x[-24:]), rel=0.3)


def test_a_wave_of_less_than_two_cycles_is_left_as_it_is(ou_path):
    model = bl.Model({"x": "-gamma*x"}, {"x": "Q"}, observed={"x": "x + A*sin(2*pi*t/80)"})
    assert best_of(ou_path(N, DT) + 3 * np.sin(2 * np.pi * T / 80), model)[0] == "as given"


def test_blur_is_told_from_all_but_a_fast_inertia(ou_path):
    means = ou_path(20 * N, DT / 20).reshape(N, 20).mean(axis=1)
    fits = bl.extend(bl.fit(OU, bl.TimeSeries(means, dt=DT), "exact"))
    assert set(list(fits)[:2]) == {"exposure", "inertia"}
    assert fits["exposure"].estimates["Q"] == pytest.approx(1, abs=0.1)


def test_stated_errors_that_are_too_small_get_a_jitter(ou_path):
    x = ou_path(N, DT) + np.random.default_rng(1).normal(0, 0.5, N)
    model = bl.Model("-gamma*x", "Q", measurement_noise="err", inputs=["err"])
    name, best = best_of(x, model, inputs={"err": np.full(N, 0.3)})
    assert name == "jitter"
    assert best.estimates["j"] == pytest.approx(0.4, abs=3 * best.std_errors["j"])


def test_what_no_extension_mends_is_said_and_extend_is_not_advised_again(monkeypatch):
    x = lfilter([1], [1, -1.6, 0.8], np.random.default_rng(0).standard_normal(N))
    first = bl.fit(OU, bl.TimeSeries(x, dt=DT), "exact")
    assert "bl.extend" in repr(first)
    monkeypatch.setattr(stepwise, "_FOR_ONE", 1e-6)
    text = repr(bl.extend(first))
    assert "exceeds its budget" in text and "What is left: " in text and "bl.extend" not in text
    assert "No extension that was fitted" in text
    larger = eval(re.search(r"this model: (bl.Model.*)", text)[1])
    assert bl.fit(larger, first.data).log_likelihood > first.log_likelihood + 100


def test_trajectories_that_differ_are_pointed_to_a_population(ou_path):
    runs = [ou_path(200, DT, q=0.5 + k % 4, seed=k) for k in range(12)]
    fits = bl.extend(bl.fit(OU, bl.TimeSeries.from_trajectories(runs, dt=DT), "exact"))
    assert "--vary Q" in repr(fits)


def test_a_function_that_is_no_formula_is_refused(ou_path):
    model = bl.Model(lambda x, k: -k * pt.erfcx(0 * x) * x, "Q")
    with pytest.raises(bl.InputError, match="Write its functions as text"):
        best_of(ou_path(200, DT), model)


def test_the_nile_has_two_models_that_pass_and_disagree():
    flow = bl.TimeSeries(nile.load_pandas().data["volume"].to_numpy(), dt=1)
    with pytest.warns(bl.LangevinWarning, match=r"passes the checks.*q0 = 1.93e\+04.*gives 735"):
        bl.discover(flow, extend=True)


@pytest.mark.slow
def test_the_sunspots_are_a_damped_cycle_at_least_as_likely_as_celerites():
    counts = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
    best = next(
        iter(bl.discover(bl.TimeSeries(counts, dt=1, time_unit="year"), extend=True).values())
    )
    assert best.log_likelihood > -1299.3
    assert re.match(r"A damped cycle of 10\.\d years", in_words(result_of(best)))
