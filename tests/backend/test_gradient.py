import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from bayes_langevin.backend.adjoint import Adjoint
from bayes_langevin.backend.gradient import with_gradient
from bayes_langevin.backend.machine import Op, run
from bayes_langevin.backend.numpy_backend import compile_quickly, gradients
from bayes_langevin.backend.program import UnsupportedError, assemble
from bayes_langevin.backend.sweep import BLOCK
from bayes_langevin.model.priors import make_prior

Z, X = pt.tensor("z", shape=(3,)), pt.dvector("x")
POINT = np.array([0.7, 0.4, 0.9])
BINARY = "mul add sub true_div pow arctan2 minimum maximum mod lt le gt ge eq neq"
SPECIAL = {
    "and": lambda a, b: (a > 0.3) & (b < 0.3),
    "or": lambda a, b: (a > 0.6) | (b < 0.1),
    "invert": lambda a, b: ~(a > b),
    "switch": lambda a, b: pt.switch(a > 0.4, a, b),
    "clip": lambda a, b: pt.clip(0.35, b, a + 0.01),
    "arccosh": lambda a, b: pt.arccosh(1 + a),
    "log1mexp": lambda a, b: pt.log1mexp(-3 * a),
    "isnan": lambda a, b: pt.isnan(pt.log(0.5 - a)),
    "isinf": lambda a, b: pt.isinf(pt.switch(a > 0.4, np.inf, b)),
}


def assert_as_pytensor(scalar, x):
    value, gradient = with_gradient(Z, scalar, {X: x})(POINT)
    expected = compile_quickly([Z, X], [scalar, *gradients(scalar, [Z])])(POINT, x)
    np.testing.assert_allclose([value, *gradient], np.append(*expected), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("name", [op.name.lower() for op in Op])
def test_each_operation_has_the_value_and_gradient_of_pytensor(name):
    def apply(a, b):
        if name in SPECIAL:
            return SPECIAL[name](a, b)
        return getattr(pt, name)(*((a, b) if name in BINARY.split() else (a,)))

    by_row = (Z[2] * apply(Z[0] * X, Z[1] * X * X)).sum()
    assert_as_pytensor(by_row + apply(Z[0], Z[1]), np.linspace(0.11, 0.93, 7))


@pytest.mark.parametrize("n", [1, 2, BLOCK - 1, BLOCK, 2 * BLOCK + 5])
@pytest.mark.parametrize("kind", ["varied", "equal", "zero"])
def test_a_sum_over_any_number_of_rows_can_feed_further_terms(n, kind):
    x = {"varied": np.linspace(1, 2, n), "equal": np.full(n, 2.0), "zero": np.zeros(n)}[kind]
    mixed = pt.dot(np.arange(9.0).reshape(3, 3) / 9, Z)
    assert_as_pytensor(pt.log((mixed[0] * X + mixed[1] ** 2 + Z[2]).sum()) * Z.sum(), x)


def test_an_adjoint_is_called_between_two_parts_of_the_program():
    def cubes(with_gradient, table, x):
        return (table**3).sum() * x.sum(), 3 * table**2 * x.sum()

    table = pt.stack([Z[0] * X + Z[1], pt.ones_like(X) * Z[1]])
    assert_as_pytensor(pt.sqrt(Adjoint(cubes, 1)(table, X)) * Z[2], np.linspace(1, 2, 5))


@pytest.mark.parametrize(
    "scalar", [pt.gammaln(Z[0]), (Z[0] * X).cumsum().sum(), (X - (Z[0] * X).sum()).sum()]
)
def test_what_the_machine_lacks_is_refused(scalar):
    with pytest.raises(UnsupportedError):
        with_gradient(Z, scalar, {X: np.linspace(1, 2, 5)})


@pytest.mark.parametrize(
    "text",
    "Normal(0,2) HalfNormal(2) LogNormal(0,1) Gamma(2,3) InverseGamma(3,2) Exponential(2) "  # noqa: SIM905
    "Beta(2,3) Uniform(0,2) Cauchy(0,1) HalfCauchy(1) StudentT(4,mu=0,sigma=1) Laplace(0,1) "
    "TruncatedNormal(0,1,lower=0.1,upper=3) Weibull(2,1) Logistic(0,1) Flat()".split(),
)
def test_the_usual_priors_run_on_the_machine(text):
    prior = make_prior("a", text)
    value, gradient = with_gradient(Z, prior.log_density(Z[0]), {})(POINT)
    expected = pm.logp(prior.distribution, POINT[0] + np.array([0, 1e-6, -1e-6]))
    [[middle, above, below]] = compile_quickly([], [expected])()
    assert value == pytest.approx(middle, rel=1e-6)
    assert gradient[0] == pytest.approx((above - below) / 2e-6, rel=1e-6)


def test_a_program_computes_what_its_outputs_share_once():
    a, b = pt.dscalars(2)
    program = assemble([a, b], [pt.exp(a * b), pt.exp(b * a) + 2, b])
    assert len(program.code) == 3
    registers = program.registers.copy()
    registers[:2] = 2, 3
    run(program.code, registers)
    np.testing.assert_allclose(registers[program.results], [np.exp(6), np.exp(6) + 2, 3])
