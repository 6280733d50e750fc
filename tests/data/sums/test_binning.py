import tracemalloc

import numpy as np
import pytest
from scipy.stats import binned_statistic

import bayes_langevin as bl
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.data.series import recording_of
from bayes_langevin.data.sums import binning
from bayes_langevin.data.sums.compression import Cubics, fine_cubics


@pytest.mark.parametrize("n", [5000, 2 * BLOCK + 17], ids=["numpy", "compiled"])
@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(
    "bins", [20, np.arange(-20, 21) / 10, [-2, -1.1, 0, 1.2, 2], [-2, -1.5, 0, 0.01, 0.02, 3]]
)
def test_sums_agree_with_scipy(n, even, bins, ou_path):
    x = np.round(ou_path(n, dt=0.1), 2).astype(np.float32)  # so that many lie on an edge
    x[[7, 8, min(BLOCK, n - 5)]] = np.nan
    t = np.arange(n) * 0.1 if even else np.cumsum(np.random.default_rng(1).uniform(0.05, 0.2, n))
    data = recording_of(bl.TimeSeries(x, dt=0.1) if even else bl.TimeSeries(x, t=t))
    edges = binning.make_edges(data, bins)
    dx = np.diff(x.astype(float))
    keep = ~np.isnan(dx)
    dx, tau = dx[keep], np.diff(t)[keep]
    terms = [np.ones(len(dx)), tau, dx, dx**2 / tau, dx**4 / tau]
    expected = binned_statistic(x[:-1][keep].astype(float), terms, "sum", edges).statistic.T
    np.testing.assert_allclose(binning.plain_sums(data, edges), expected, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(
        Cubics.of(data, edges).sums[:, 0], expected[:, :4], rtol=1e-8, atol=1e-8
    )


@pytest.mark.parametrize("n", [5000, BLOCK + 5000])
def test_nodes_reproduce_any_cubic_despite_a_large_offset(n, ou_path):
    x = 1e8 + ou_path(n)
    cubics = fine_cubics(recording_of(bl.TimeSeries(x, dt=0.01)))
    places, weights = cubics.nodes(cubics.count > 0)
    expected = np.sum((x[:-1] - 1e8 + 2) ** 3 * np.diff(x) ** 2 / 0.01)
    assert (places - 1e8 + 2) ** 3 @ weights[:, binning.SQUARE] == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("likelihood", ["small-tau", "exact"])
def test_a_fit_makes_no_temporary_of_the_size_of_the_data(likelihood, ou_path, monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 2)  # each thread holds a few blocks
    x, model = ou_path(2 * 10**7, dt=1e-4), bl.Model.load("ou")
    bl.fit(model, bl.TimeSeries(x[: 2 * BLOCK], dt=1e-4), likelihood)
    tracemalloc.start()
    bl.fit(model, bl.TimeSeries(x, dt=1e-4), likelihood)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
