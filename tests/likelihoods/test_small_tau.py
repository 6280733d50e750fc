import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.likelihoods import small_tau


def plain_sum(model, x, t, parameters):
    tau, origin = np.diff(t), x[:-1]
    mean = origin + model.drift(origin, parameters, t[:-1]) * tau
    sd = np.sqrt(2 * model.diffusion(origin, parameters, t[:-1]) * tau)
    return np.nansum(stats.norm.logpdf(x[1:], mean, sd))


def hard_case(name, ou_path):
    n, random = 300_000 if name == "kink" else 40_000, np.random.default_rng(3)
    x, t, model = ou_path(n), np.arange(n) * 0.01, bl.Model.load("kleinhans")
    if name == "kink":
        model = bl.Model("-a*sign(x) - b*x", "q + c*abs(x - 0.3)")
    elif name == "power near zero":
        x, model = x**2 + ou_path(n, seed=1) ** 2, bl.Model("a + b*x + c/sqrt(x)", sigma="s*x**g")
    elif name == "heavy tails":
        x = np.sinh(2.5 * x)
    elif name == "outliers":
        x[[1000, 20_000]], model = [4000, -90], bl.Model("-a*tanh(x)", "q0 + q2*x^2")
    elif name == "uneven steps":
        keep = random.random(n) < 0.6
        x, t = x[keep], t[keep] + random.uniform(0, 1e-3, keep.sum())
    elif name == "offset and gaps":
        x, model = 1e6 + x, bl.Model("k*(m - x)", "q0 + q2*(x - 1e6)^2")
        x[random.integers(n, size=300)] = np.nan
    elif name == "narrow feature":
        model = bl.Model("-a*x + b*exp(-(x/0.02)^2)", "q")
    return model, x, t


@pytest.mark.parametrize(
    "name",
    [
        "smooth",
        "kink",
        "power near zero",
        "heavy tails",
        "outliers",
        "uneven steps",
        "offset and gaps",
        "narrow feature",
    ],
)
@pytest.mark.filterwarnings("ignore:.*no interval")  # the models are not those of the series
def test_the_statistics_lose_nothing(name, ou_path, fit_anyway, monkeypatch):
    model, x, t = hard_case(name, ou_path)
    data = bl.TimeSeries(x, t=t)
    fit = fit_anyway(model, data)
    assert "loss-free" in fit.statistics
    assert len(result_of(fit).maximum.objective.statistics.arrays["count"]) < len(x) / 10
    assert fit.log_likelihood == pytest.approx(plain_sum(model, x, t, fit.estimates), abs=0.01)
    for parameter, row in bl.intervals(fit).iterrows():
        for end in (row.lower, row.upper):
            value = plain_sum(model, x, t, {**fit.estimates, parameter: end})
            assert value == pytest.approx(fit.log_likelihood + row.offset, abs=0.01)

    profile = bl.intervals(fit, "profile")
    monkeypatch.setattr(small_tau, "FEW", np.inf)
    slow = fit_anyway(model, data)
    assert slow.statistics == "per-sample sum"
    for column in ("estimate", "lower", "upper"):
        difference = profile[column] - bl.intervals(slow, "profile")[column]
        assert (difference.abs() < 0.01 * slow.std_errors).all()


def test_a_model_that_depends_on_time_finds_its_frequency():
    random, t, x = np.random.default_rng(0), np.arange(8000) * 0.005, np.zeros(8000)
    for i in range(7999):
        x[i + 1] = x[i] + (-x[i] + 3 * np.sin(7 * t[i])) * 0.005 + 0.05 * random.standard_normal()
    model = bl.Model("-k*x + A*sin(omega*t)", "Q")
    fit = bl.fit(model, bl.TimeSeries(x, dt=0.005))
    assert (np.abs(fit.estimates - [1, 3, 7, 0.25]) < 4 * fit.std_errors).all()
    assert fit.log_likelihood == pytest.approx(plain_sum(model, x, t, fit.estimates), abs=1e-6)


def test_a_parameter_may_move_a_kink(euler_path):
    x = euler_path(lambda x: -x, lambda x: np.sqrt(1 + abs(x - 0.4)), 0, 5000, dt=0.005)
    fit = bl.fit(bl.Model("-a*x", "q + c*abs(x - m)"), bl.TimeSeries(x, dt=0.005))
    assert (np.abs(fit.estimates - [1, 0.5, 0.5, 0.4]) < 4 * fit.std_errors).all()


def test_trajectories_add_their_likelihoods(ou_path):
    runs, model = [ou_path(n, seed=n) for n in (400, 2, 3000)], bl.Model.load("ou")
    fit = bl.fit(model, bl.TimeSeries.from_trajectories(runs, dt=0.01))
    parts = [plain_sum(model, x, np.arange(len(x)) * 0.01, fit.estimates) for x in runs]
    assert fit.log_likelihood == pytest.approx(sum(parts), abs=1e-6)


def test_three_variables_give_the_multivariate_normal_density(ou_path, fit_anyway):
    x = np.column_stack([ou_path(400, seed=i) for i in range(3)]) @ [
        [1, 0.5, 0],
        [0, 1, 0.4],
        [0, 0, 1],
    ]
    model = bl.Model(
        {"u": "-k*u", "v": "-k*v + c*u", "w": "-k*w"},
        {"u": "p", "v": "q*(1 + u^2/9)", "w": "s", "u,v": "r", "w,v": "h"},
    )
    fit = fit_anyway(
        model, bl.TimeSeries(pd.DataFrame(x[:, ::-1], columns=["w", "v", "u"]), dt=0.01)
    )
    drift, diffusion = model.drift(x, fit.estimates), model.diffusion(x, fit.estimates)
    expected = sum(
        stats.multivariate_normal.logpdf(x[i + 1], x[i] + drift[i] * 0.01, 0.02 * diffusion[i])
        for i in range(399)
    )
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-8)
    assert not bl.region(fit).contains({**fit.estimates, "r": 50})  # not positive definite


@pytest.mark.parametrize("d", [1, 2])
def test_the_binned_likelihood_converges_to_it(d, ou_path):
    x = np.column_stack([ou_path(3000, seed=i) for i in range(d)])
    flat = bl.Model({"x": "-k*x", "y": "c*x - k*y"}, {"x": "q + p*y^2", "y": "q", "x,y": "r"})
    model, data = bl.Model.load("kleinhans") if d == 1 else flat, bl.TimeSeries(x, dt=0.01)
    with warnings.catch_warnings(action="ignore", category=bl.LangevinWarning):
        exact = bl.fit(model, data)
        fits = [
            bl.fit(model, data, "binned", bins=b)
            for b in ((10, 100, 10_000) if d == 1 else (4, 30, 300))
        ]
    distances = [((f.estimates - exact.estimates) / exact.std_errors).abs().max() for f in fits]
    assert distances == sorted(distances, reverse=True)
    assert distances[-1] < (1e-3 if d == 1 else 0.02)


def test_edges_may_leave_bins_empty_but_must_cover_the_data(reference_series):
    model = bl.Model.load("ou")
    wide = bl.fit(model, reference_series, "binned", bins=np.linspace(-10, 10, 201))
    snug = bl.fit(model, reference_series, "binned", bins=np.linspace(-4, 4, 81))
    assert wide.log_likelihood == pytest.approx(snug.log_likelihood, abs=1e-8)
    with pytest.raises(bl.InputError, match="outside the bin edges"):
        bl.fit(model, reference_series, "binned", bins=[-1, 0, 1])


def test_bins_that_bias_the_estimate_raise_a_warning(ou_path):
    data = bl.TimeSeries(ou_path(2_000_000, dt=0.002), dt=0.002)
    with pytest.warns(bl.LangevinWarning) as caught:
        bl.fit(bl.Model.load("ou"), data, "binned", bins=4)
    assert any("bins are too wide" in str(w.message) for w in caught)


@pytest.mark.parametrize("tau", [0.1, 1.0])
def test_a_coarse_step_gives_the_limits_of_table_two_and_a_warning(tau, ou_path):
    with pytest.warns(bl.LangevinWarning, match="step is too coarse.*fokker-planck"):
        fit = bl.fit(bl.Model.load("kleinhans"), bl.TimeSeries(ou_path(10**6, tau), dt=tau))
    limits = [np.expm1(-tau) / tau, 0, 0, -np.expm1(-2 * tau) / (2 * tau), 0]
    assert (np.abs(fit.estimates - limits) < 4 * fit.std_errors).all()


def test_a_model_large_enough_for_the_register_machine_gives_least_squares(ou_path, fit_anyway):
    d, dt = 5, 0.01
    x = np.column_stack([ou_path(1000, dt, seed=i) for i in range(d)])
    drift = {f"x{i}": " + ".join(f"a{i}_{j}*x{j}" for j in range(d)) for i in range(d)}
    model = bl.Model(drift, sigma={f"x{i}": f"s{i}" for i in range(d)})
    fit = pickle.loads(pickle.dumps(fit_anyway(model, bl.TimeSeries(x, dt=dt))))
    slope, squares, *_ = np.linalg.lstsq(x[:-1], np.diff(x, axis=0))
    expected = np.append(slope.T / dt, np.sqrt(squares / 999 / dt))
    assert (np.abs(fit.estimates - expected) < 1e-4 * fit.std_errors).all()
