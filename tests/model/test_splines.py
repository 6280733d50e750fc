import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from bayes_langevin.backend import machine
from bayes_langevin.backend.program import assemble
from bayes_langevin.model.model import as_model, specification_from
from bayes_langevin.model.splines import Splines

KNOTS = tuple(np.cumsum(np.random.default_rng(0).uniform(0.2, 1, 12)) - 3)


def spline_model(is_periodic):
    table = Splines(KNOTS, is_periodic, (2.0, 3.0)).arguments()
    model = specification_from(table | {"period": np.ptp(KNOTS) if is_periodic else None})
    theta = np.random.default_rng(1).normal(0, 0.5, len(model.parameters))
    return model, theta, dict(zip(model.parameters, theta, strict=True))


@pytest.mark.parametrize("is_periodic", [False, True])
def test_the_curves_are_scipys_natural_or_periodic_splines(is_periodic):
    specification, _, values = spline_model(is_periodic)
    model, kind = as_model(specification), "periodic" if is_periodic else "natural"
    x = np.linspace(KNOTS[0] - 9 * is_periodic, KNOTS[-1] + 9 * is_periodic, 300)
    for curve in (model.drift, lambda *at: np.log(model.diffusion(*at))):
        at_knots = curve(KNOTS, values)
        at_knots[-1] = at_knots[0] if is_periodic else at_knots[-1]
        assert curve(x, values) == pytest.approx(CubicSpline(KNOTS, at_knots, bc_type=kind)(x))


@pytest.mark.parametrize("is_periodic", [False, True])
def test_the_register_machine_and_the_design_agree_with_the_arrays(is_periodic):
    model, theta, _ = spline_model(is_periodic)
    equation, x = model.equation, np.append(np.linspace(-8, 9, 60), KNOTS)
    symbols = equation._symbols
    program = assemble(
        [symbols[name] for name in ("x", *model.parameters)],
        [term.build(symbols) for term in equation.terms],
    )
    drift, diffusion = equation.jacobian(x[:, None], 0.0, theta[None])
    for i, place in enumerate(x):
        registers = program.registers.copy()
        registers[: 1 + len(theta)] = place, *theta
        machine.run(program.code, registers)
        expected = [drift[0, i, 0, 0], diffusion[0, i, 0, 0, 0]]
        assert registers[program.results] == pytest.approx(expected)
    design = equation.splines.design(np.array(KNOTS))
    assert drift[0, 60:, 0, 1 : 1 + design.shape[1]] == pytest.approx(design)
    by_autodiff = equation.as_written(x[:, None], 0.0, theta[None], derive=True)
    for found, expected in zip((drift, diffusion), by_autodiff, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_a_straight_line_costs_only_its_tension_in_d1_and_goes_on_straight():
    model, theta, _ = spline_model(False)
    splines = model.equation.splines
    line = np.linalg.solve(splines.design(np.array(KNOTS)), 1 - 2 * np.array(KNOTS))
    assert splines.log_prior(np.append(1 + 0 * line, line)) == pytest.approx(0, abs=1e-20)
    assert splines.log_prior(np.append(line, 0 * line)) < 0
    assert splines.log_prior(theta) < -1
    x = np.array([-50.0, -4, 7, 80])
    values = dict(zip(model.parameters, np.append(line, 0 * line), strict=True))
    assert as_model(model).drift(x, values) == pytest.approx(1 - 2 * x)


def test_beyond_the_knots_the_curves_are_smooth_and_tame():
    specification, theta, values = spline_model(False)
    model, h = as_model(specification), 1e-4
    for end in (KNOTS[0], KNOTS[-1]):
        for curve in (model.drift, model.diffusion):
            slopes = np.diff(curve(end + h * np.arange(-1, 2), values)) / h
            assert slopes[0] == pytest.approx(slopes[1], abs=1e-2)
    far = np.array([1e3, 1e6])
    overall = (theta[len(KNOTS) - 1] - theta[0]) / np.ptp(KNOTS)
    assert np.diff(model.drift(far, values)) / np.diff(far) == pytest.approx(overall)
    power = np.diff(np.log(model.diffusion(far, values))) / np.diff(np.log(far))
    assert power == pytest.approx(theta[-1] - theta[-2], rel=0.01)
