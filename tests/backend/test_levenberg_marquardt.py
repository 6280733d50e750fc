import numpy as np
import pytest

from bayes_langevin.backend.levenberg_marquardt import LocalModel, levenberg_marquardt


def residuals(theta):
    """Rosenbrock's valley, with its least squares at (1, 1)."""
    return 100 * np.array([10 * (theta[1] - theta[0] ** 2), 1 - theta[0]])


def log_likelihood(theta):
    return -residuals(theta) @ residuals(theta) / 2


def linearise(theta):
    design = 100 * np.array([[-20 * theta[0], 10], [-1, 0]])
    information, gradient = design.T @ design, -design.T @ residuals(theta)

    def step(damping):
        return np.linalg.solve(information + damping * np.diag(np.diag(information)), gradient)

    def evaluate(steps):
        return theta + steps, np.array([log_likelihood(theta + one) for one in steps])

    return LocalModel(gradient @ step(0) / 2, step, evaluate)


@pytest.mark.parametrize("costly", [False, True])
def test_a_curved_valley_is_followed_to_its_end(costly):
    theta = np.array([-1.2, 1.0])
    end = levenberg_marquardt(linearise, theta, log_likelihood(theta), costly=costly)
    assert end.value == log_likelihood(end.theta)
    assert end.theta == pytest.approx([1, 1], abs=2e-3)  # a tenth of a standard error
