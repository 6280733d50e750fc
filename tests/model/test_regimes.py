import numpy as np
import pytensor.tensor as pt
import pytest

import bayes_langevin as bl
from bayes_langevin.model.model import specification_of

MODEL = bl.Model("-k*x", "Q", regimes=2, switching=["Q"])
VALUES = {"k": 2.0, "Q_1": 0.5, "Q_2": 3.0, "rate_12": 1.0, "rate_21": 4.0}


def test_a_switching_parameter_has_a_value_in_each_regime_and_the_rates_come_last():
    assert MODEL.parameters == tuple(VALUES) and MODEL.variables == ("x",)
    assert bl.Model("m", "Q", regimes=2).parameters[:4] == ("m_1", "m_2", "Q_1", "Q_2")
    assert len(bl.Model("0", "Q", regimes=5).parameters) == 25


def test_the_curves_have_a_first_axis_for_the_regimes():
    assert MODEL.diffusion([0.0, 1.0, 2.0], VALUES).tolist() == [[0.5] * 3, [3.0] * 3]
    assert MODEL.drift(1.0, VALUES).tolist() == [-2.0, -2.0]


def test_bounds_of_the_plain_name_hold_for_each_regime_unless_it_has_its_own():
    model = bl.Model("0", "Q", regimes=3, bounds={"Q_2": (1, 2), "Q": (0, 9)})
    assert dict(model.bounds) == {"Q_1": (0, 9), "Q_2": (1, 2), "Q_3": (0, 9)}


def test_a_derived_quantity_of_a_switching_parameter_is_one_for_each_regime():
    formulas = {"time": "1/k", "variance": "Q*time", "spread": "sqrt(variance)"}
    derived = specification_of(MODEL).deriving(formulas).derived
    assert list(derived) == ["time", "variance_1", "variance_2", "spread_1", "spread_2"]
    assert (derived["variance_2"], derived["spread_1"]) == ("Q_2*time", "sqrt(variance_1)")


def test_its_arguments_make_it_again():
    model = bl.Model(
        "k*(m - x)", sigma="s*sqrt(x)", domain=(0, None), regimes=2, constants={"m_1": 1}
    )
    specification = specification_of(model)
    assert "m_1" not in model.parameters
    assert (
        specification_of(bl.Model(**specification.arguments())).equation == specification.equation
    )


def test_a_function_that_no_formula_expresses_can_switch():
    model = bl.Model("0", lambda x, Q: pt.switch(x > 0, Q, 2 * Q), regimes=2)
    equation = specification_of(model).equation
    diffusion = equation.evaluate(np.array([[1.0, 1], [-1, 2]]), 0.0, np.array([[3.0, 5, 1, 1]]))[1]
    assert diffusion[0, :, 0, 0].tolist() == [3, 10]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regimes": 6}, "from 1 to 5"),
        ({"switching": ["Q"]}, "give regimes=2"),
        ({"regimes": 2, "switching": ["q"]}, "Unknown parameter in switching"),
        ({"regimes": 2, "switching": ["e"], "measurement_noise": "e"}, "parameter of the sensor"),
        ({"regimes": 2, "switching": ["Q"], "drift": "Q_1"}, "need the name Q_1"),
        ({"regimes": 2, "jumps": {"rate": "r", "size": "z"}}, "both regimes and jumps"),
        ({"regimes": 2, "constants": {"rate_12": -1}}, "is a rate"),
    ],
)
def test_bad_regimes_are_refused(options, message):
    with pytest.raises(bl.InputError, match=message):
        bl.Model(**{"drift": "m", "diffusion": "Q"} | options)


def test_a_simulation_switches_within_the_steps():
    """The variance and the kurtosis of the integral of a two-state chain, in closed form."""
    values = {name: value for name, value in VALUES.items() if name != "k"}
    steps = np.diff(bl.simulate(bl.Model("0", "Q", regimes=2), values, 100_000, 0.5, seed=0).x)
    mean, variance, x = 0.8 * 0.5 + 0.2 * 3, 0.8 * 0.2 * 2.5**2, 5 * 0.5
    of_the_average = variance * 2 * (x + np.expm1(-x)) / x**2
    assert np.mean(steps**2) == pytest.approx(mean, rel=0.03)
    assert np.mean(steps**4) == pytest.approx(3 * (mean**2 + of_the_average), rel=0.06)


def test_the_first_regime_can_be_given_after_the_state():
    model = bl.Model("m", "1e-12", regimes=2)
    values = {"m_1": -1, "m_2": 1, "rate_12": 1e-9, "rate_21": 1e-9}
    ends = [bl.simulate(model, values, 3, 1.0, seed=0, x0=[5, k]).x[-1] for k in (1, 2)]
    assert ends == pytest.approx([3, 7], abs=1e-3)
