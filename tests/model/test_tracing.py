import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.conditional.op import ifelse
from scipy import special

import bayes_langevin as bl

KNOTS, HEIGHTS = np.array([-9.0, -1, 0.5, 9]), np.array([-5.0, -2, 1, 7])


def stack(*terms):
    return pt.stack(terms)


# Each has a shape of the drift for PyTensor, and the same for one plain number.
UNROLLED = {
    "sum": (lambda x: stack(x, x**3).sum(), lambda x: x + x**3),
    "mean": (lambda x: stack(x, x**3, 1).mean(), lambda x: (x + x**3 + 1) / 3),
    "dot": (lambda x: pt.dot([0.3, 2], stack(x, x**3)), lambda x: 0.3 * x + 2 * x**3),
    "matrix": (lambda x: (np.array([[1, 2], [3, 4]]) @ stack(x, 1))[1], lambda x: 3 * x + 4),
    "powers": (lambda x: (x ** pt.arange(1, 4))[::2].sum(), lambda x: x + x**3),
    "rows": (lambda x: pt.outer(stack(x, 1), stack(1, 2)).sum(axis=1)[0], lambda x: 3 * x),
    "picked": (lambda x: stack(1, x, 2 * x)[[2, 0]].prod(), lambda x: 2 * x),
    "joined": (lambda x: pt.concatenate([[0.1], stack(x, x)]).cumsum()[-1], lambda x: 2 * x + 0.1),
    "set": (lambda x: pt.ones(2)[0].set(x)[1].inc(x).sum(), lambda x: 2 * x + 1),
    "max": (lambda x: stack(x, 2 * x).max(), lambda x: max(x, 2 * x)),
    "min": (lambda x: stack(x, 2 * x).min(), lambda x: min(x, 2 * x)),
    "count": (lambda x: x * (x > KNOTS).sum(), lambda x: x * (x > KNOTS).sum()),
    "ifelse": (lambda x: ifelse(x > 0, x, 3 * x), lambda x: x if x > 0 else 3 * x),
    "norm": (lambda x: x * pt.linalg.norm(stack(x, 1)), lambda x: x * np.hypot(x, 1)),
    "softmax": (
        lambda x: x * pt.special.softmax(stack(x, 0))[0],
        lambda x: x * special.expit(x),
    ),
    "gradient": (
        lambda x: pytensor.grad((stack(x, x**2) ** 2).sum(), x),
        lambda x: 2 * x + 4 * x**3,
    ),
}
NOT_UNROLLED = {
    "table": (lambda x: pt.interp(x, KNOTS, HEIGHTS), lambda x: np.interp(x, KNOTS, HEIGHTS)),
    "sorted": (lambda x: pt.sort(stack(x, 2 * x, 3 * x))[0], lambda x: min(x, 3 * x)),
}
SHAPES = UNROLLED | NOT_UNROLLED


def model_with(shape):
    return bl.Model(lambda x, g: -g * shape(x), "Q")


@pytest.mark.parametrize("name", SHAPES)
def test_a_function_of_one_state_is_fitted_as_that(name, ou_path, fit_anyway):
    shape, plain = SHAPES[name]
    x, tau = ou_path(300, dt=0.05), 0.05
    pull = np.array([plain(value) for value in x[:-1]])
    model = model_with(shape)
    np.testing.assert_allclose(model.drift(x[:-1], {"g": 2, "Q": 1}), -2 * pull, rtol=1e-12)
    fit = fit_anyway(model, bl.TimeSeries(x, dt=tau))
    least_squares = -(pull @ np.diff(x)) / (pull @ pull) / tau
    assert abs(fit.estimates["g"] - least_squares) < 0.01 * fit.std_errors["g"]


@pytest.mark.parametrize("name", UNROLLED)
def test_a_function_of_one_state_is_simulated_as_that(name):
    shape, plain = SHAPES[name]
    x = bl.simulate(model_with(shape), {"g": 2, "Q": 0}, 3, 1e-7, x0=-0.4, substeps=1).x
    assert (x[1] - x[0]) / 1e-7 == pytest.approx(-2 * plain(-0.4), rel=1e-5)


@pytest.mark.parametrize("name", ["sum", "ifelse", "sorted"])
def test_the_pymc_model_and_the_posterior_follow_the_function(name, ou_path, fit_anyway):
    formula = {"sum": "-g*(x + x^3)", "ifelse": "-g*min(x, 3*x)", "sorted": "-g*min(x, 3*x)"}[name]
    data = bl.TimeSeries(ou_path(400, dt=0.05), dt=0.05)
    fit, written = (
        fit_anyway(m, data) for m in (model_with(SHAPES[name][0]), bl.Model(formula, "Q"))
    )
    point = written.pymc_model.initial_point()
    ours, theirs = (f.pymc_model.compile_logp(mode="FAST_COMPILE")(point) for f in (fit, written))
    assert ours == pytest.approx(theirs, abs=0.01)
    draws = bl.sample(fit, 600, 2, seed=1, progressbar=False).posterior["g"]
    assert abs(draws.mean() - written.estimates["g"]) < 0.2 * written.std_errors["g"]


def test_a_stack_that_a_formula_can_express_is_saved(ou_path, tmp_path, fit_anyway):
    fit = fit_anyway(model_with(SHAPES["dot"][0]), bl.TimeSeries(ou_path(300), dt=0.01))
    bl.save(tmp_path / "fit.nc", fit)
    assert bl.load(tmp_path / "fit.nc")[0].model.drift(1, {"g": 1, "Q": 1}) == pytest.approx(-2.3)


@pytest.mark.parametrize("name", ["ifelse", "table"])
def test_a_function_survives_pickling(name):
    shape, plain = SHAPES[name]
    copy = pickle.loads(pickle.dumps(model_with(shape)))
    assert copy.drift(-0.4, {"g": 1, "Q": 1}) == pytest.approx(-plain(-0.4))


def test_what_cannot_be_run_is_refused():
    for stranger in (pm.Normal.dist(), pytensor.shared(1.0), pt.dscalar("x")):
        with pytest.raises(bl.InputError, match="not an argument"):
            model_with(lambda x, stranger=stranger: x + stranger)
    with pytest.raises(bl.InputError, match="formula"):
        bl.simulate(model_with(SHAPES["sorted"][0]), {"g": 1, "Q": 1}, 10, 0.1)
