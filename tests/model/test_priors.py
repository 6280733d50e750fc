from dataclasses import replace

import pymc as pm
import pytest

import bayes_langevin as bl
from bayes_langevin.model.model import specification_of


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Normal(5, sd=0.01)", "no argument 'sd'.*mu, sigma, tau"),
        ("Exponential(rate=100)", "no argument 'rate'.*lam, scale"),
        ("HalfCauchy(1, 5)", "too many arguments.*beta"),
        ("Normal(mu=1, mu=2)", "mu is given twice"),
        ("Flat(size=1)", "takes none"),
    ],
)
def test_an_argument_that_pymc_would_ignore_is_refused(text, message):
    with pytest.raises(bl.InputError, match=message):
        bl.Model("-g*x", "Q", priors={"g": text})


@pytest.mark.parametrize("given", [pm.HalfNormal.dist(2), "HalfNormal(sigma=2, kwargs=0)"], ids=str)
def test_a_prior_prints_its_own_arguments_alone_and_the_text_of_0_2_is_read(given):
    assert "HalfNormal(sigma=2)" in repr(bl.Model("-g*x", "Q", priors={"Q": given}))


def test_a_saved_prior_with_an_ignored_argument_loads_as_it_acted(tmp_path, ou_path):
    model = bl.Model("-g*x", "Q", priors={"g": "Normal(5)", "Q": "HalfNormal(2)"})
    priors = specification_of(model).priors
    for name, text in {"g": "Normal(5, sd=0.01)", "Q": "HalfNormal(sigma=2, kwargs=0)"}.items():
        priors[name] = replace(priors[name], text=text)  # as version 0.2 would have saved it
    bl.save(tmp_path / "old.nc", bl.fit(model, bl.TimeSeries(ou_path(2000), dt=0.01)))
    with pytest.warns(bl.LangevinWarning, match=r"sd=0.01.*drawn with Normal\(5\)"):
        fit, _ = bl.load(tmp_path / "old.nc")
    loaded = specification_of(fit.model).priors
    assert [loaded[name].text for name in "gQ"] == ["Normal(5)", "HalfNormal(sigma=2)"]
