import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import bayes_langevin as bl
from bayes_langevin.backend.gradient import with_gradient
from bayes_langevin.backend.numpy_backend import compile_quickly, gradients
from bayes_langevin.backend.program import assemble
from bayes_langevin.model.guards import unguarded
from bayes_langevin.model.model import specification_of
from bayes_langevin.model.terms import make_term

X = np.array([-2.0, -0.5, 0.0, 0.2, 0.9, 3.0])
POINT = np.array([0.7, 0.4])
REWRITING = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "inplace")
BRANCHED = [
    (lambda x, a, b: b + pt.switch(x > 0, a * x**1.5, 0), lambda a, b: b + a * X.clip(0) ** 1.5),
    (
        lambda x, a, b: pt.switch(x < b, a, pt.switch(x > 1, pt.log(a * (x - 1)), (x - b) ** a)),
        lambda a, b: np.where(b > X, a, np.where(X > 1, np.log(a * (X - 1)), (X - b) ** a)),
    ),
    (lambda x, a, b: pt.clip(a / x, -b, 2), lambda a, b: np.clip(a / X, -b, 2)),
    ("a*sqrt(maximum(x - b, 0))", lambda a, b: a * np.sqrt((X - b).clip(0))),
    ("(maximum(x - b, 0)/a)^a", lambda a, b: ((X - b).clip(0) / a) ** a),
    ("arccos(minimum(a*x^2 + b, 1))", lambda a, b: np.arccos(np.minimum(a * X**2 + b, 1))),
    ("minimum(a/x^2, 9*b)", lambda a, b: np.minimum(a / X**2, 9 * b)),
    ("maximum(b, sqrt(a*x^2))", lambda a, b: np.maximum(b, np.sqrt(a * X**2))),
]


@pytest.mark.parametrize(("formula", "plain"), BRANCHED)
def test_a_nan_in_an_unused_branch_does_not_reach_the_gradient(formula, plain):
    z, x = pt.tensor("z", shape=(2,)), pt.dvector("x")
    total = make_term("drift", formula, {}).build({"x": x, "a": z[0], "b": z[1]}).sum()
    with np.errstate(all="ignore"):
        slopes = [(plain(*POINT + h) - plain(*POINT - h)).sum() / 2e-6 for h in 1e-6 * np.eye(2)]
        expected = [plain(*POINT).sum(), *slopes]
        in_pytensor = pytensor.function([z, x], [total, pt.grad(total, z)], mode=REWRITING)
        found = [
            compile_quickly([z, x], [total, *gradients(total, [z])])(POINT, X),
            with_gradient(z, total, {x: X})(POINT),
            in_pytensor(POINT, X),
        ]
    for value, gradient in found:
        np.testing.assert_allclose([value, *gradient], expected, rtol=1e-7)


@pytest.mark.parametrize(("formula", "plain"), BRANCHED)
def test_the_guards_can_be_taken_out_again_without_changing_a_value(formula, plain):
    symbols = {name: pt.dscalar(name) for name in "xab"}
    graph = make_term("drift", formula, {}).build(symbols)
    programs = [assemble(list(symbols.values()), [g]) for g in (graph, unguarded(graph))]
    assert len(programs[1].code) < len(programs[0].code)
    function = compile_quickly(list(symbols.values()), [unguarded(graph)])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose([function(x, *POINT)[0] for x in X], plain(*POINT))


@pytest.mark.parametrize("drift", ["maximum(a*sqrt(x), 1)", "minimum(1, a*sqrt(x))"])
def test_a_maximum_of_an_undefined_value_stays_undefined(drift):
    assert np.isnan(bl.Model(drift, "1").drift(-1.0, {"a": 1}))


def test_a_guard_does_not_hide_that_a_parameter_is_a_scale():
    model = bl.Model("-x", sigma="sqrt(Q*abs(x))")
    assert specification_of(model).equation.scales == ("Q",)


def test_the_period_of_a_forcing_within_a_guarded_branch_is_found():
    model = bl.Model("-x + maximum(A*sin(2*pi*t/P)/(1 + x^2), 0)", "Q")
    data = bl.simulate(model, {"A": 8, "P": 3.7, "Q": 0.3}, 4000, 0.01, seed=1)
    assert bl.fit(model, data).estimates["P"] == pytest.approx(3.7, rel=0.01)


@pytest.mark.parametrize("likelihood", ["small-tau", "kalman"])
def test_a_diffusion_with_a_branch_that_is_undefined_elsewhere_is_fitted(likelihood):
    branched = bl.Model("-x", lambda x, Q, c: Q + pt.switch(x > 0, c * x**1.5, 0))
    plain = bl.Model("-x", "Q + c*((x + abs(x))/2)^1.5")
    data = bl.simulate(plain, {"Q": 1, "c": 0.5}, 1500, 0.01, seed=1)
    found, expected = (bl.fit(model, data, likelihood) for model in (branched, plain))
    np.testing.assert_allclose(found.estimates, expected.estimates, rtol=1e-3)
