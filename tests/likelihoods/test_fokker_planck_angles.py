"""The Fokker-Planck likelihood on a circle, against solutions that share no code with it."""

import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.diagnostics.residuals import residuals_of
from bayes_langevin.estimation.fit import result_of

TURN = 2 * np.pi


def times(kind, n, step):
    random = np.random.default_rng(0)
    steps = {
        "even": np.ones(n),
        "few": random.choice([0.5, 1, 3], n),
        "poisson": 0.05 + random.exponential(size=n),
    }
    return np.cumsum(step * steps[kind])


def spectral(fit, modes=40):
    """The log-density of each step, from the Fokker-Planck operator on Fourier modes."""
    k, x = np.arange(-modes, modes + 1), np.arange(4096) * TURN / 4096
    drift, diffusion = (
        np.fft.fft(curve(x, fit.estimates))[k[:, None] - k] / len(x)
        for curve in (fit.model.drift, fit.model.diffusion)
    )
    rates, shapes = np.linalg.eig(-1j * k[:, None] * drift - k[:, None] ** 2 * diffusion)
    waves = np.exp(1j * np.outer(fit.data.x, k))
    start = np.linalg.solve(shapes, waves[:-1].conj().T).T * np.exp(
        np.outer(np.diff(fit.data.t), rates)
    )
    return np.log((start * (waves[1:] @ shapes)).sum(axis=1).real / TURN)


def assert_agrees(fit, expected, tolerance=0.05):
    result = result_of(fit)
    objective, theta = result.objective, result.maximum.theta[None]
    [each] = result.likelihood.pointwise(result.equation, result.data, objective.statistics, theta)
    assert fit.log_likelihood == pytest.approx(expected.sum(), abs=tolerance)
    np.testing.assert_allclose(each, expected, atol=tolerance)
    assert stats.kstest(residuals_of(result).values[:, 0], "norm").pvalue > 0.001


@pytest.mark.parametrize("kind", ["even", "few", "poisson"])
@pytest.mark.parametrize("step", [0.002, 1.0])
def test_a_free_rotor_has_the_wrapped_normal(kind, step):
    model = bl.Model("w", "Q", period=360)
    data = bl.simulate(model, {"w": 70, "Q": 3000}, t=times(kind, 1000, step), seed=1)
    fit, tau = bl.fit(model, data, "fokker-planck"), np.diff(data.t)
    w, q = fit.estimates
    ways = np.diff(data.x) + 360 * np.arange(-9, 10)[:, None]
    assert_agrees(fit, np.log(stats.norm.pdf(ways, w * tau, np.sqrt(2 * q * tau)).sum(axis=0)))


@pytest.mark.parametrize("kind", ["even", "poisson"])
def test_steps_that_wind_round_a_washboard_match_the_spectral_solution(kind):
    model = bl.Model("w - K*sin(x)", "Q*exp(b*cos(x))", period="2*pi")
    truth = {"w": 1.6, "K": 1, "Q": 0.5, "b": 0.4}
    fit = bl.fit(
        model, bl.simulate(model, truth, t=times(kind, 2000, 1.2), seed=1), "fokker-planck"
    )
    assert_agrees(fit, spectral(fit))
    assert (abs(fit.estimates - list(truth.values())) < 3.5 * fit.std_errors).all()
    assert bl.check(fit)["passed"].all()


def test_a_drift_with_kinks_hops_round_the_ring():
    model = bl.Model("w - K*abs(sin(x/2))", "Q", period="2*pi")
    data = bl.simulate(model, {"w": 2, "K": 1.5, "Q": 0.7}, 1000, 1.0, seed=1)
    fit = bl.fit(model, data, "fokker-planck")
    assert "finite volumes" in fit.statistics
    assert_agrees(fit, spectral(fit, 100), tolerance=0.1)


def test_a_narrow_well_is_the_same_on_the_seam_and_off_it(tmp_path):
    model = bl.Model("-K*sin(x)", "Q", period="2*pi")
    x = bl.simulate(model, {"K": 1, "Q": 0.001}, 1000, 0.7, seed=1).x
    on_a_line = bl.fit(bl.Model("-K*sin(x)", "Q"), bl.TimeSeries(x, dt=0.7), "fokker-planck")
    for values in (x, x % TURN):
        fit = bl.fit(model, bl.TimeSeries(values, dt=0.7), "fokker-planck")
        assert fit.log_likelihood == pytest.approx(on_a_line.log_likelihood, abs=0.05)
        assert (abs(fit.estimates - on_a_line.estimates) < 0.02 * fit.std_errors).all()
    bl.save(tmp_path / "periodic.nc", fit)
    assert bl.load(tmp_path / "periodic.nc")[0].log_likelihood == fit.log_likelihood
