import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.model import extensions as ex
from bayes_langevin.model.model import as_model, specification_of

WELL = specification_of(
    bl.Model("a*x - x^3", sigma="s + c*x^2", bounds={"a": (0, 5)}, constants={"c": 0.1})
)
OU = specification_of(bl.Model("-k*x", "Q"))
WAVE = ex.Wave(4.0, (1, 2), origin=1.0, nyquist=2)
EXTENSIONS = [
    (ex.with_noise, (), ("eps",)),
    (ex.with_exposure, (0.1,), ()),
    (ex.with_trend, (5.0,), ("b0", "b")),
    (ex.with_wave, (WAVE,), ("A1", "B1")),
    (ex.with_seasonal_diffusion, (WAVE,), ("C1", "D1")),
    (ex.with_force, (), ("kh", "Qh")),
    (ex.with_inertia, (), ("g",)),
    (ex.with_cycle, (2.0,), ("wc", "gc", "Qc")),
    (ex.with_volatility, (), ("kh", "Qh")),
    (ex.with_jumps, (), ("lam", "z")),
]


@pytest.mark.parametrize(("extension", "options", "added"), EXTENSIONS)
def test_an_extension_keeps_the_names_and_bounds_and_avoids_taken_ones(extension, options, added):
    larger = extension(WELL, (), *options)
    assert set(larger.parameters) == {"a", "s", *added}
    assert (larger.bounds, larger.equation.readings) == ({"a": (0, 5)}, ("x",))
    assert set(extension(WELL, added, *options).parameters).isdisjoint(added)


def test_inertia_relaxes_the_velocity_toward_the_drift():
    model, values = as_model(ex.with_inertia(WELL, ())), {"a": 2, "s": 0.5, "g": 3}
    np.testing.assert_allclose(model.drift([0.5, 0.2], values), [0.2, 3 * (1 - 0.125 - 0.2)])
    diffusion = model.diffusion([0.5, 0.2], values)
    np.testing.assert_allclose(diffusion, [[0, 0], [0, 9 * 0.525**2 / 2]])


def test_a_volatility_is_the_logarithm_of_the_diffusion_even_beside_a_sigma():
    model, values = as_model(ex.with_volatility(WELL, ())), {"a": 2, "s": 1, "kh": 1, "Qh": 1}
    assert model.diffusion([0, 0.7], values)[0, 0] == pytest.approx(np.exp(0.7) / 2)


def test_a_wave_joins_the_reading_of_a_linear_model_and_shows_its_zigzag_there():
    larger = ex.with_wave(OU, (), WAVE)
    assert larger.equation.drift == OU.equation.drift
    assert larger.parameters == ("k", "Q", "A1", "B1", "A2")
    periods = ex.periods_in(larger.equation.reading_terms, {})
    np.testing.assert_allclose(periods, [4, 4, 2])


def test_each_reading_of_a_vector_gets_its_own_and_a_force_acts_on_the_velocity():
    plane = bl.Model({"x": "-k*x", "y": "-k*y"}, {"x": "Q", "y": "Q", "x,y": "R"})
    larger = ex.with_force(ex.with_inertia(specification_of(plane), ()), ()).arguments()
    assert larger["drift"]["v_y"] == "g_y*(-k*y - v_y) + h_y"
    assert larger["diffusion"]["v_x,v_y"] == "g_x*g_y*R"


@pytest.mark.parametrize("extension", [ex.with_noise, ex.with_inertia, ex.with_jumps])
def test_what_a_model_has_is_not_added_again(extension):
    with pytest.raises(bl.InputError, match="already"):
        extension(extension(OU, ()), ())


@pytest.mark.parametrize(
    ("drift", "levels"), [("k*(m - x)", ["m"]), ("a - k*x + b*t", ["a"]), ("k*x - x^3", [])]
)
def test_a_level_moves_the_drift_alike_everywhere(drift, levels):
    assert ex.levels_of(specification_of(bl.Model(drift, "Q")).equation) == levels
