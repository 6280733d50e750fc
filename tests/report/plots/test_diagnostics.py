import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.report.plots import diagnostics


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def posterior_of(draws, **statistics):
    def group(arrays):
        dims = ("chain", "draw", "element")
        return xr.Dataset({name: (dims[: a.ndim], a) for name, a in arrays.items()})

    return xr.DataTree.from_dict({"posterior": group(draws), "sample_stats": group(statistics)})


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.parametrize(
    ("kind", "panels"), [("trace", 3), ("rank", 3), ("pair", 6), ("energy", 2)]
)
def test_each_element_of_the_posterior_has_its_panel(kind, panels, chains):
    draws = {"a": 1e-20 * normal(chains, 50), "b": normal(chains, 50, 2)}
    figure = bl.plot_diagnostics(posterior_of(draws, energy=normal(chains, 50)), kind)
    figure.canvas.draw()
    assert len(figure.axes) == panels


def test_the_pair_plot_shows_the_density_and_marks_the_divergences():
    a, b = 3 + 1e-9 * normal(2, 4, 1000)
    diverging = a > np.quantile(a, 0.99)
    top, pair, _ = bl.plot_diagnostics(
        posterior_of({"a": a, "b": b}, diverging=diverging), "pair"
    ).axes
    np.testing.assert_array_equal(pair.lines[1].get_data(), [a[diverging], b[diverging]])
    assert top.dataLim.ymax == pytest.approx(stats.norm.pdf(0) / 1e-9, rel=0.1)


def test_the_energy_plot_shows_the_bfmi_of_arviz():
    energy = normal(4, 200).cumsum(axis=1) + normal(200)
    left = bl.plot_diagnostics(posterior_of({"a": energy}, energy=energy), "energy").axes[0]
    np.testing.assert_allclose(left.collections[0].get_offsets()[:, 0], array_stats.bfmi(energy))


def test_the_ranks_leave_their_band_as_often_as_it_says_and_when_a_chain_is_off(monkeypatch):
    monkeypatch.setattr(diagnostics, "_RANK_ALPHA", 0.2)

    def leaves_band(values):
        ranks = np.sort(stats.rankdata(values).reshape(values.shape), axis=1) / values.size
        return np.abs(np.arange(0.5, 500) / 500 - ranks).max() > band

    off = normal(4, 500) + np.array([[0.4], [0], [0], [0]])
    [axis] = bl.plot_diagnostics(posterior_of({"a": off}), "rank").axes
    band = axis.patches[0].get_height() / 2
    assert np.mean([leaves_band(values) for values in normal(1000, 4, 500)]) == pytest.approx(
        0.2, abs=0.06
    )
    assert np.abs(axis.lines[0].get_ydata()).max() > band
    assert axis.texts[0].get_text() == "p = 0.00"


def test_of_very_many_parameters_those_that_mix_worst_are_shown():
    draws = {f"p{i}": values for i, values in enumerate(normal(120, 2, 100))}
    draws["p100"] = draws["p100"].cumsum(axis=1)
    figure = bl.plot_diagnostics(posterior_of(draws))
    assert "24 of 120" in figure.get_suptitle()
    assert "p100" in [axis.get_title() for axis in figure.axes]
