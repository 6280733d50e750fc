import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.estimation.fit import result_of


def bootstrap_of(fit):
    result = result_of(fit)
    return result.objective.bootstrap(result.data, result.maximum.theta)


@pytest.mark.parametrize("drift", ["-k*x", "-k*x + 1e-12*x^2"], ids=["exact", "in substeps"])
def test_many_series_start_from_the_data_after_each_gap_and_follow_the_propagator(drift, ou_path):
    x = ou_path(300, 0.02)
    x[100:103] = np.nan
    bootstrap = bootstrap_of(bl.fit(bl.Model(drift, "Q"), bl.TimeSeries(x, dt=0.02)))
    drawn = bootstrap.draw(np.array([1.0, 0.5]), np.random.default_rng(0), 2000)[..., 0]
    assert (np.isnan(drawn) == np.isnan(x)).all()
    for first in (0, 103):
        assert (drawn[:, first] == x[first]).all()
        after_a_unit = stats.norm(x[first] / np.e, np.sqrt(0.5 * (1 - np.exp(-2))))
        assert stats.kstest(drawn[:, first + 50], after_a_unit.cdf).pvalue > 1e-3


def test_each_reading_has_its_own_error_bar_and_a_draw_is_a_series():
    model = bl.Model("-k*x", "Q", inputs=["err"], measurement_noise="err")
    err = np.tile([0.1, 0.5], 200)
    data = bl.simulate(model, {"k": 1, "Q": 1}, dt=0.1, seed=1, inputs={"err": err})
    bootstrap = bootstrap_of(bl.fit(model, data))
    drawn = bootstrap.draw(np.array([50.0, 1e-8]), np.random.default_rng(0), 100)
    np.testing.assert_allclose(drawn[:, 10:].reshape(-1, 2).std(axis=0), [0.1, 0.5], rtol=0.02)
    np.testing.assert_array_equal(bootstrap.series(drawn[7]).transitions().x, drawn[7, :-1])
