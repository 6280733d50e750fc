import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayes_langevin as bl
from bayes_langevin.backend.numpy_backend import compile_quickly
from bayes_langevin.model.files import bundled_models
from bayes_langevin.model.priors import make_prior


def test_sigma_is_turned_into_half_its_square():
    assert bl.Model("0", sigma="s*x").diffusion([1, 2], {"s": 3}).tolist() == [4.5, 18]


def test_constants_are_not_parameters():
    model = bl.Model("-k*x/gamma", "kT/gamma", constants={"kT": 4.0})
    assert model.parameters == ("k", "gamma")
    assert model.diffusion(0, {"k": 1, "gamma": 8}) == 0.5


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, a, b: -a * x + b * x**3,
        lambda x, a, b: pt.switch(x > 0, -a * x + b * x**3, b * x * x * x - a * x),
    ],
)
def test_a_python_function_fits_like_its_formula(drift, reference_series):
    expected = bl.fit(bl.Model("-a*x + b*x^3", "Q"), reference_series)
    result = bl.fit(bl.Model(drift, lambda Q: Q), reference_series)
    np.testing.assert_allclose(result.estimates, expected.estimates, rtol=1e-5)


def test_printed_forms_state_the_convention_and_the_priors():
    model = bl.Model("-g*x", "Q", bounds={"Q": (0, 5)}, priors={"g": "Normal(1, 2)"}, name="<b>")
    for text in (repr(model), model._repr_html_()):
        assert "D2 = σ²/2" in text
        assert "uniform on (0, 5)" in text
        assert "Normal(1, 2)" in text
    assert "&lt;b&gt;" in model._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sigma": "s"}, "exactly one"),
        ({"diffusion": None}, "exactly one"),
        ({"bounds": {"Q": (2, 1)}}, "crossed"),
        ({"bounds": {"Q": 3}}, "pair"),
        ({"bounds": {"gama": (0, 1)}}, "Did you mean 'gamma'"),
        ({"priors": {"q": "Normal(0, 1)"}}, "Unknown parameter"),
        ({"priors": {"Q": "Norml(0, 1)"}}, "Did you mean 'Normal'"),
        ({"priors": {"Q": 3}}, "PyMC distribution"),
        ({"priors": {"Q": pm.Poisson.dist(3)}}, "continuous"),
        ({"drift": "+".join(f"a{i}" for i in range(300))}, "limit"),
        ({"drift": "draw*x"}, "reserves"),
        ({"drift": lambda x, a: np.array([1, 2]) * a}, "array"),
        ({"drift": {"x": "-x", "y": "-y"}}, "dict"),
        ({"drift": {"x": "-x", "y": "-y"}, "diffusion": {"x": "q", "x,y": "c"}}, "no entry for y"),
        ({"observed": ["y"]}, "Unknown variable in observed"),
        ({"observed": []}, "empty"),
        ({"observed": {"y": "2*z"}}, "does not depend on the state"),
        ({"measurement_noise": {"y": "eps"}}, "Unknown reading"),
        ({"measurement_noise": -1}, "standard deviation"),
        ({"exposure": -1}, "length of time"),
        ({"inputs": ["wind"]}, "does not use the input wind"),
        ({"measurement_noise": "Q"}, "new name"),
    ],
)
def test_a_bad_model_is_refused(arguments, message):
    with pytest.raises(bl.InputError, match=message):
        bl.Model(**{"drift": "-gamma*x", "diffusion": "Q", **arguments})


def test_a_sensor_adds_its_parameters_after_those_of_the_equation():
    model = bl.Model(
        {"x": "v", "v": "-k*x"},
        {"v": "Q"},
        observed={"place": "c*x", "speed": "v", "both": "x + v"},
        measurement_noise={"place": "eps", "speed": "error", "both": 0.5},
        inputs=["error"],
        exposure=0.1,
    )
    assert model.parameters == ("k", "Q", "c", "eps")
    assert "place = c*x, speed = v" in repr(model)
    assert "eps on place, error (given for each point) on speed, 0.5 on both" in repr(model)
    values = dict.fromkeys(model.parameters, 2)
    assert model.diffusion([0, 0], values).tolist() == [[0, 0], [0, 2]]


def test_the_bundled_models_load_by_name_and_by_path():
    assert {"ou", "vasicek", "kleinhans", "double-well", "cir", "ckls", "gbm", "logistic"} < set(
        bundled_models()
    )
    for name, path in bundled_models().items():
        assert repr(bl.Model.load(name)) == repr(bl.Model.load(path))
    assert bl.Model.load("kleinhans").parameters == ("a1", "a2", "a3", "q0", "q2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('drift = "-g*x"\ndifusion = "Q"', "Did you mean 'diffusion'"),
        ("drift = -g*x", "quotes"),
        ('diffusion = "Q"', "no drift"),
        ('drift = "-g*x"\ndiffusion = "Q"\n[bounds]\nq = [0, 1]', "Unknown parameter 'q'"),
    ],
)
def test_a_typo_in_a_model_file_is_named(text, message, tmp_path):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(bl.InputError, match=message):
        bl.Model.load(tmp_path / "m.toml")


@pytest.mark.parametrize(
    ("distribution", "support"),
    [
        (pm.Normal.dist(1, 2), (-np.inf, np.inf)),
        (pm.Gamma.dist(2, 5), (0, np.inf)),
        (pm.Exponential.dist(4), (0, np.inf)),
        (pm.HalfNormal.dist(3), (0, np.inf)),
        (pm.LogNormal.dist(0.5, 2), (0, np.inf)),
        (pm.StudentT.dist(4, mu=1, sigma=2), (-np.inf, np.inf)),
        (pm.Beta.dist(2, 3), (0, 1)),
        (pm.Uniform.dist(0.25, 3), (0.25, 3)),
        (pm.TruncatedNormal.dist(1, 2, lower=0.25), (0.25, np.inf)),
    ],
    ids=str,
)
def test_the_text_of_a_prior_rebuilds_its_density(distribution, support):
    prior = make_prior("a", distribution)
    rebuilt = make_prior("a", prior.text)
    values = [
        pm.logp(d, 0.6).eval(mode="FAST_COMPILE") for d in (distribution, rebuilt.distribution)
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-6)
    assert prior.support == rebuilt.support == support


def test_the_numpy_backend_agrees_with_pytensor():
    x, a = pt.dmatrix("x"), pt.dscalar("a")
    y = pt.switch(x > 0, pt.softplus(a * x), pt.sigmoid(x) * pt.erf(a)) + pt.maximum(x, a) ** 3
    total = (y.T[1] * pt.abs(x[:, 0]) * (x[:, 1] > 0)).sum() + pt.log1mexp(-a)
    outputs, point = (
        [y, *pytensor.grad(total, [x, a])],
        (np.linspace(-2, 2, 6).reshape(3, 2), np.array(0.4)),
    )
    expected = pytensor.function([x, a], outputs, mode="FAST_COMPILE")(*point)
    for ours, theirs in zip(compile_quickly([x, a], outputs)(*point), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13)


def test_a_prior_that_depends_on_a_random_variable_points_to_langevin():
    with pytest.raises(bl.InputError, match=r"another random variable.*bl\.Langevin"):
        bl.Model("-g*x", "Q", priors={"g": pm.Normal.dist(pm.Normal.dist(0, 1), 1)})
    parts = [pm.Normal.dist(0, 1), pm.Normal.dist(1, 1)]
    mixed = bl.Model("-g*x", "Q", priors={"g": pm.Mixture.dist([0.5, 0.5], parts)})
    assert "PyMC" in str(mixed)
