import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayes_langevin.bayes.convergence import least_ess, r_hat


@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (3, 20), (1, 300), (4, 4), (2, 7)])
@pytest.mark.parametrize("memory", [-0.6, 0, 0.7, 0.995])
@pytest.mark.parametrize("digits", [1, 15])
def test_r_hat_and_the_effective_sample_size_are_those_of_arviz(shape, memory, digits):
    noise = np.random.default_rng(0).standard_t(4, shape)
    draws = lfilter([1], [1, -memory], noise).round(digits)
    bulk = array_stats.ess(draws, method="bulk")
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    assert least_ess(draws) == pytest.approx(min(bulk, tail), rel=1e-9)
    if len(draws) > 1:
        assert r_hat(draws) == pytest.approx(array_stats.rhat(draws), rel=1e-9)
