import numpy as np
import pytest
from scipy import stats

from bayes_langevin.diagnostics.checks.significance import z_of_kurtosis, z_of_skewness


@pytest.mark.parametrize("n", [20, 300, 10_000])
@pytest.mark.parametrize("shape", [1, 2, 20])
def test_the_tests_of_normality_are_those_of_scipy(n, shape):
    x = np.random.default_rng(0).beta(shape, 2, n)
    assert z_of_skewness(stats.skew(x), n) == pytest.approx(stats.skewtest(x).statistic)
    assert z_of_kurtosis(stats.kurtosis(x), n) == pytest.approx(stats.kurtosistest(x).statistic)
