import numpy as np
import pytest

from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.recurrence import Recurrence, Symbols
from bayes_langevin.backend.tracer import values, where


@pytest.fixture(scope="module")
def recurrence():
    """s becomes a·s + sin(b·u) in each turn, from 0 where a row is fresh. The output is s·u."""
    symbols = Symbols.make(n_parameters=2, n_settings=0, size=1, n_columns=2)
    (a, b), (fresh, u), write = symbols.parameters, symbols.row, symbols.trace.write
    state = where(fresh * write(Op.EQ, symbols.turn, 0.0), values([0.0]), symbols.state)
    return Recurrence(symbols, state * a + write(Op.SIN, b * u), state * u, lambda s: s * s + 1)


def plain(theta, table, repeats):
    outputs = []
    for (fresh, u), turns in zip(table, repeats, strict=True):
        if fresh:
            state = 0.0
        outputs.append(state * u)
        for _ in range(turns):
            state = theta[0] * state + np.sin(theta[1] * u)
    return np.array(outputs)


@pytest.mark.parametrize("memory", [0.5, 0.99, 1.0], ids=["short", "many lanes", "for ever"])
@pytest.mark.parametrize(("n", "restarts"), [(3, 0), (2001, 0), (2001, 0.01)])
def test_lanes_give_what_a_plain_loop_gives_however_long_the_memory(
    recurrence, memory, n, restarts
):
    random, theta = np.random.default_rng(0), np.array([memory, 0.7])
    table = np.column_stack([random.random(n) < restarts, random.normal(size=n)])
    table[0, 0], repeats, seeds = 1, random.integers(1, 4, n), random.normal(size=(n, 1))
    path = recurrence.run(theta, table, recurrence.deal(repeats))
    np.testing.assert_allclose(path.outputs[:, 0], plain(theta, table, repeats), atol=1e-8)
    exact = [
        plain(theta + h, table, repeats).imag @ seeds[:, 0] / 1e-30 for h in 1e-30j * np.eye(2)
    ]
    np.testing.assert_allclose(recurrence.gradient(path, seeds), exact, rtol=1e-7)


def test_a_state_that_overflows_leaves_no_output_that_could_pass_for_a_value(recurrence):
    table = np.column_stack([np.arange(5000) == 0, np.ones(5000)])
    path = recurrence.run(np.array([2.0, 1.0]), table, recurrence.deal(np.ones(5000, np.int64)))
    assert np.isnan(path.outputs).all()
