import pymc as pm
import pytest

import bayes_langevin as bl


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
