import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import bayes_langevin as bl
from bayes_langevin.formula import FUNCTIONS
from bayes_langevin.model.files import bundled_models
from bayes_langevin.simulation import platen

EXTRA = {"arctan2": ", 0.2", "minimum": ", 0.2", "maximum": ", 0.2", "arccosh": " + 1"}
TRUTH = {
    "ou": {"gamma": 1, "Q": 1},
    "vasicek": {"kappa": 2, "alpha": 50, "s": 0.04},
    "kleinhans": {"a1": -1, "a2": 0.3, "a3": -0.2, "q0": 1, "q2": 0.2},
    "double-well": {"a": 1, "b": 1, "Q": 0.4},
    "cir": {"kappa": 1, "alpha": 0.07, "s": 0.15},
    "ckls": {"a": 2, "b": -1, "s": 0.3, "g": 1.2},
    "gbm": {"mu": 0.1, "s": 0.3},
    "logistic": {"r": 1, "K": 500, "s": 0.3},
    "damped-rotation": {"k": 1, "omega": 1, "qx": 1, "qy": 0.5, "qxy": 0.2},
    "adler": {"w": 2, "K": 3, "Q": 1},
    "coloured-trap": {"k": 40, "r": 4, "D": 0.5, "Q": 400},
    "damped-oscillator": {"w": 10, "mu": 3, "g": 2, "Q": 1, "eps": 0.01},
    "inertial-double-well": {"a": 25, "b": 25, "g": 2.5, "Q": 30, "eps": 0.02},
    "merton": {"mu": 0.1, "s": 0.3, "lam": 5, "z": 0.1, "m": -0.05},
    "vasicek-jumps": {"kappa": 2, "alpha": 5, "s": 0.3, "lam": 5, "z": 0.1},
    "ring-down": {"w": 10, "g": 2, "Q": 1, "eps": 0.01},
    "two-state-diffusion": {"D_1": 0.2, "D_2": 1, "rate_12": 2, "rate_21": 3},
    "stochastic-volatility": {"m": 1, "k": 5, "Q": 0.3, "S": 3},
    "two-node-thermal": {"Ri": 0.5, "Ci": 0.2, "Ce": 1, "Ra": 1, "Qi": 0.1, "Qe": 1, "eps": 0.02},
}
ROWS = np.arange(20_000)
INPUTS = {"two-node-thermal": {"Ta": 5 * (ROWS // 1700 % 2), "P": 4 * (ROWS // 500 % 2)}}


@pytest.mark.parametrize("name", bundled_models())
def test_each_bundled_model_is_recovered_from_its_own_simulation(name):
    model = bl.Model.load(name)
    data = bl.simulate(model, TRUTH[name], len(ROWS), 0.002, seed=1, inputs=INPUTS.get(name))
    fit = bl.fit(model, data)
    assert (fit.estimates - pd.Series(TRUTH[name])).abs().lt(4 * fit.std_errors).all()


@pytest.mark.parametrize("s", [0.5, 2.5])
def test_square_root_steps_follow_the_noncentral_chi_squared(s):
    x = bl.simulate(bl.Model.load("cir"), {"kappa": 1, "alpha": 1, "s": s}, 20_000, 0.7, seed=1).x
    scale = s * s * (1 - np.exp(-0.7)) / 4
    ranks = stats.ncx2.cdf(x[1:] / scale, 4 / s**2, x[:-1] * np.exp(-0.7) / scale)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_linear_steps_are_exact_at_uneven_times():
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 3, 20_000))
    x = bl.simulate(bl.Model.load("ou"), {"gamma": 1, "Q": 1}, t=t, seed=1).x
    decay = np.exp(-np.diff(t))
    assert stats.kstest((x[1:] - decay * x[:-1]) / np.sqrt(1 - decay**2), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "density", "span"),
    [
        (bl.Model("x - x^3", "q*(1 + x^2)"), lambda x: np.exp(-x * x) * (1 + x * x), (-5, 5)),
        (bl.Model("-sign(x)", "q"), lambda x: np.exp(-2 * np.abs(x)), (-9, 9)),
        (bl.Model("1", "q", domain=(0, 1)), lambda x: np.exp(2 * x), (0, 1)),
    ],
)
def test_substeps_reach_the_stationary_density(model, density, span):
    x, grid = bl.simulate(model, {"q": 0.5}, 8000, 5, seed=1).x, np.linspace(*span, 20_001)
    cumulative = np.cumsum(density(grid)) / density(grid).sum()
    assert stats.kstest(np.interp(x, grid, cumulative), "uniform").pvalue > 1e-3


def test_the_scheme_is_of_second_order():
    model = bl.Model("-x", "Q")
    errors = [
        1 - bl.simulate(model, {"Q": 1}, 2 * 10**6, 2, seed=1, substeps=n).x.var() for n in (4, 8)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.4)


def test_a_state_dependent_matrix_gives_the_stationary_covariance():
    model = bl.Model(
        {"u": "-u + v", "v": "-2*v"}, {"u": "1 + c*v^2", "v": "1 + c*u^2", "u,v": "0.5"}
    )
    data = bl.simulate(model, {"c": 0.1}, 30_000, 1, seed=1)
    expected = np.eye(2)
    for _ in range(50):  # the second moments close on themselves
        mean = [[1 + 0.1 * expected[1, 1], 0.5], [0.5, 1 + 0.1 * expected[0, 0]]]
        expected = linalg.solve_continuous_lyapunov([[-1, 1], [0, -2]], -2 * np.array(mean))
    assert data.names == ("u", "v")
    np.testing.assert_allclose(np.cov(data.x.T), expected, rtol=0.05)


def test_a_forced_equation_without_noise_follows_its_solution():
    data = bl.simulate(bl.Model("-x + A*cos(3*t)", "0"), {"A": 10}, 50, 0.7, x0=1)
    np.testing.assert_allclose(data.x, np.cos(3 * data.t) + 3 * np.sin(3 * data.t), atol=2e-3)


@pytest.mark.parametrize(
    "drift",
    [
        *(f"{f}(a*x{EXTRA.get(f, '')})" for f in FUNCTIONS),
        lambda x, a: (
            pt.switch((x > 0) & (x <= 1) | (x < -3), pt.softplus(a) / x**1.5, -a)
            + pt.clip(x, 0, 0.1)
        ),
    ],
)
def test_the_register_machine_computes_what_the_graph_does(drift):
    model = bl.Model(drift, "0")
    x = bl.simulate(model, {"a": 0.9}, 3, 1e-7, x0=0.4, substeps=1).x
    assert (x[1] - x[0]) / 1e-7 == pytest.approx(model.drift(0.4, {"a": 0.9}), rel=1e-5)


def test_a_new_formula_compiles_no_loop_and_the_seed_fixes_the_path():
    first = bl.simulate(bl.Model("-a*x^5", "1"), {"a": 1}, 100, 0.1, seed=3)
    again = bl.simulate(bl.Model("-x*a*x^4", "1"), {"a": 1}, 100, 0.1, seed=3)
    np.testing.assert_allclose(first.x, again.x, atol=1e-9)
    assert len(platen.integrate.signatures) == 1


def test_the_first_point_is_typical_whatever_the_units():
    model = bl.Model("-k*(x - m)^3 - (x - m)", "Q")
    first = [
        bl.simulate(model, {"k": 1, "m": 5e-7, "Q": 1e-18}, 3, 0.01, seed=s).x[0] for s in range(60)
    ]
    assert stats.kstest(first, stats.norm(5e-7, 1e-9).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (bl.Model("a*x^3", "1"), {"a": 1}, "diverged"),
        (bl.Model.load("ou"), {"gamma": -9, "Q": 1}, "diverged"),
        (bl.Model.load("ou"), {"gamma": 1, "Q": -1}, "negative"),
        (bl.Model.load("ou"), {"gamma": 1}, "No value for Q"),
        (bl.Model.load("ou"), {"gamma": 1, "Q": 1, "q": 2}, "Unknown parameter 'q'"),
    ],
)
def test_a_failure_is_an_error_and_never_a_nan(model, values, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(model, values, 1000, 0.1, seed=1)


def test_geometric_brownian_motion_has_lognormal_steps():
    model = bl.Model.load("gbm")
    path = bl.simulate(
        model, dict(zip(model.parameters, (0.3, 0.8), strict=True)), 3000, 2, 0, x0=1
    )
    steps = np.diff(np.log(path.x))
    assert stats.kstest(steps, stats.norm(-0.04, 0.8 * np.sqrt(2)).cdf).pvalue > 1e-3
