"""Filters that run side by side, against each trajectory's own."""

import pickle

import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.bayes.variable import sums
from bayes_langevin.bayes.variable.paths import Paths
from bayes_langevin.bayes.variable.pilot import Pilot
from bayes_langevin.estimation.fit import result_of

pytestmark = pytest.mark.filterwarnings("ignore::bayes_langevin.LangevinWarning")

LENGTHS = (400, 350, 90, 300, 1, 120, 200, 60, 380, 150, 250)
MODELS = {
    "linear, partly summed": (bl.Model("-a*x", "Q", measurement_noise="eps"), True),
    "substeps": (bl.Model("-a*x - x^3 + sin(t)/9", "Q", measurement_noise="eps"), True),
    "a table of nodes": (bl.Model("-a*x - x^3", "Q", measurement_noise="eps"), False),
}


@pytest.mark.parametrize("case", MODELS)
def test_a_batch_gives_each_trajectory_its_own_value_and_gradient(case, monkeypatch):
    (model, is_joint), truth = MODELS[case], {"a": 1, "Q": 1, "eps": 0.2}
    runs = [
        bl.simulate(model, truth, 400, 0.2, seed).x[:n].copy() for seed, n in enumerate(LENGTHS)
    ]
    runs[1][50:53] = np.nan
    result = result_of(bl.fit(model, bl.TimeSeries.from_trajectories(runs, dt=0.2), "kalman"))
    batched = Paths(Pilot.of(result), by_trajectory=True, one_step=False).sums
    theta = result.maximum.theta * np.random.default_rng(0).uniform(0.7, 1.4, (batched.n_parts, 3))
    invalid = theta.copy()
    invalid[2, model.parameters.index("Q")] *= -1

    with monkeypatch.context() as patch:
        if is_joint:
            patch.setattr(sums._Solver, "run", None)
        found = batched.totals(theta)
    with_invalid = pickle.loads(pickle.dumps(batched)).totals(invalid)
    assert np.flatnonzero(~np.isfinite(with_invalid[:, 0])).tolist() == [2]
    np.testing.assert_allclose(np.delete(with_invalid, 2, 0), np.delete(found, 2, 0), atol=1e-7)
    assert found[:, 0].sum() == pytest.approx(batched.pointwise(theta).sum(), abs=1e-3)
