from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser

import bayes_langevin as bl
from bayes_langevin.data.series import recording_of
from bayes_langevin.model.files import bundled_models
from bayes_langevin.model.model import specification_of
from bayes_langevin.report.typeset.equations import Writer
from bayes_langevin.report.typeset.notation import LaTeX, MathML, as_latex_text
from bayes_langevin.report.typeset.units import parts_of, units_of


def equation_of(model):
    return specification_of(model).equation


def squeezed(latex):
    return latex.replace(r"\,", "").replace(r"\mathrm{d}", "d").replace(" ", "")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-gamma*x + a1*x^2", r"-\gammax+a_{1}x^{2}"),
        ("a - (b - x) - -c*x", "a-(b-x)+cx"),
        ("-(a + x)*b", "-(a+x)b"),
        ("a*-x + (-x)^2 - x^2", "a(-x)+(-x)^{2}-x^{2}"),
        ("(a*x)^-b + (x^2)^b", "(ax)^{-b}+(x^{2})^{b}"),
        ("a/(b*x)*2 - x/-b", r"\frac{a}{bx}\cdot2-\frac{x}{-b}"),
        ("1.5e-9*k_on*sin(2*pi*x)", r"1.5\times10^{-9}k_{\mathrm{on}}\mathrm{sin}(2\pix)"),
        ("a1_2*abs(x)*sqrt(x)*c0", r"a_{1,2}|x|\sqrt{x}c_{0}"),
    ],
)
def test_a_formula_keeps_its_signs_brackets_and_constants(formula, expected):
    model = bl.Model(formula, "Q", constants={"c0": 3} if "c0" in formula else None)
    assert squeezed(Writer(LaTeX()).formula(equation_of(model).drift[0].as_written())) == expected


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (bl.Model(0, "a + b*x"), [r"dx=\sqrt{2(a+bx)}dW"]),
        (bl.Model("a - x", sigma="-s", jumps={"rate": 1, "size": 1}), ["dx=(a-x)dt+(-s)dW+dJ"]),
        (bl.Model({"x": "v", "v": "-k*x"}, {"v": 3}), ["dx=vdt", r"dv=-kxdt+\sqrt{6}dW_{v}"]),
    ],
)
def test_the_equation_has_the_noise_of_its_convention(model, expected):
    assert [
        squeezed("".join(line)) for line in Writer(LaTeX()).lines(equation_of(model))
    ] == expected


@pytest.mark.parametrize("name", bundled_models())
def test_each_bundled_model_is_well_formed_in_both_notations(name):
    equation = equation_of(bl.Model.load(name))
    for line in Writer(MathML()).lines(equation):
        assert all(len(ElementTree.fromstring(f"<math>{piece}</math>")) for piece in line)
    for line in Writer(LaTeX()).lines(equation):
        assert MathTextParser("path").parse(f"${''.join(line)}$").width > 0


def test_a_name_from_a_file_is_no_command():
    assert as_latex_text(r"\input{a}_% µ") == r"\textbackslash{}input\{a\}\_\% $\mu$"


@pytest.mark.parametrize(
    ("model", "columns", "expected"),
    [
        ("ou", ["x (µm)"], {"gamma": "s−1", "Q": "µm2 s−1"}),
        ("cir", ["r"], {"kappa": "s−1", "alpha": "[x]", "s": "[x]1/2 s−1/2"}),
        ("ckls", ["r [%]"], {"a": "% s−1", "b": "s−1", "g": ""}),
        ("logistic", ["n (m/s)"], {"r": "s−1", "K": "m/s", "s": "s−1/2"}),
        ("merton", ["x (m)"], {"mu": "m s−1", "s": "m s−1/2", "lam": "s−1", "z": "m", "m": "m"}),
        (
            "damped-oscillator",
            ["x (m)"],
            {"w": "s−1", "mu": "m", "g": "s−1", "Q": "m2 s−3", "eps": "m"},
        ),
        ("damped-rotation", ["x", "y"], {"k": "s−1", "omega": "s−1"}),
        (bl.Model("a*(x - x^3)", "Q"), ["x (m)"], {}),
        (bl.Model("-k*x/f", "Q", constants={"f": 2}), ["x (m)"], {"Q": "m2 s−1"}),
        (bl.Model("a*(x - 3.2)/1.7", "Q"), ["x (m)"], {"Q": "m2 s−1"}),
        (
            bl.Model("a*sin(w*t)", "Q"),
            ["x (m/s)"],
            {"a": "(m/s) s−1", "w": "s−1", "Q": "(m/s)2 s−1"},
        ),
    ],
)
def test_a_parameter_has_a_unit_only_if_the_formulas_settle_it(model, columns, expected):
    equation = equation_of(bl.Model.load(model) if isinstance(model, str) else model)
    x = np.random.default_rng(0).random((5, len(columns)))
    data = recording_of(bl.TimeSeries(x, dt=1, names=columns, time_unit="s"))
    found = units_of(equation, data)
    assert {p: " ".join(map("".join, parts_of(unit))) for p, unit in found.items()} == expected
    assert not units_of(equation, replace(data, time_unit=None, names=equation.readings))


@pytest.mark.parametrize(
    ("heading", "transform", "expected"),
    [
        ("x(m)", None, "m2 s−1"),
        ("log(price)", None, "[x]2 s−1"),
        ("x(t)", None, "[x]2 s−1"),
        ("x (px)", "0.16*(x - 3)", "[x]2 s−1"),
    ],
)
def test_the_argument_of_a_function_is_no_unit(heading, transform, expected, tmp_path):
    rows = "".join(f"{i},{x}\n" for i, x in enumerate([1.5, 2.1, 1.7, 2.9]))
    (tmp_path / "x.csv").write_text(f"t (s),{heading}\n{rows}")
    data = recording_of(bl.read(tmp_path / "x.csv", heading, transform=transform))
    unit = units_of(equation_of(bl.Model.load("ou")), data)["Q"]
    assert " ".join(map("".join, parts_of(unit))) == expected
