from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.data.blocks import BLOCK

PAIR = bl.Model({"x": "-a*x + b*y", "y": "-c*y"}, {"x": "Q", "y": "R"})


@pytest.mark.parametrize(
    ("model", "likelihood"),
    [
        (bl.Model.load("kleinhans"), "small-tau"),
        (bl.Model.load("ou"), "exact"),
        (PAIR, "exact"),
    ],
)
def test_a_fit_computes_each_chunk_twice(model, likelihood, ou_path):
    x = np.column_stack(
        [ou_path(BLOCK + 50_000, 0.001, seed=i) for i in range(len(model.variables))]
    )
    x[100_000] = np.nan
    computed = Counter()

    def count(chunk, block_id):
        computed[block_id] += 1
        return chunk

    lazy = da.from_array(x, (100_000, -1)).map_blocks(count, meta=x[:0])
    with dask.config.set(scheduler="synchronous"):
        fit = bl.fit(model, bl.TimeSeries(lazy, dt=0.001), likelihood)
    assert list(computed.values()) == [2] * 4
    expected = bl.fit(model, bl.TimeSeries(x, dt=0.001), likelihood)
    assert (abs(fit.estimates - expected.estimates) < 1e-4 * fit.std_errors).all()
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
