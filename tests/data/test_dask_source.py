from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bayes_langevin as bl
from bayes_langevin.data.blocks import BLOCK
from bayes_langevin.data.selection import pieces
from bayes_langevin.data.series import recording_of

PAIR = bl.Model({"x": "-a*x + b*y", "y": "-c*y"}, {"x": "Q", "y": "R"})
DRIVEN = bl.Model("k*(c*u - x)", "Q", inputs=["u"], interpolation="linear")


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


def test_the_first_look_is_as_sharp_as_for_an_array_and_no_more_suspicious(ou_path, monkeypatch):
    x, model = ou_path(240_000, 0.1), bl.Model.load("vasicek")
    hum = 0.2 * np.sin(0.12 * np.arange(len(x)))
    with pytest.warns(bl.LangevinWarning, match="Quote no interval"):
        bl.fit(model, bl.TimeSeries(da.from_array(x + hum, 100_000), dt=0.1), "exact")
    monkeypatch.delattr("bayes_langevin.diagnostics.first_look.refusal_of")
    sound = bl.TimeSeries(da.from_array(ou_path(2_000_000), 500_000), dt=0.01)
    assert not bl.fit(model, sound, "exact").warnings


@pytest.mark.parametrize(("count", "length"), [(4, 25), (3, 7), (30, 1), (250, 1)])
def test_the_pieces_for_a_first_look_are_those_of_the_array(count, length):
    x = np.random.default_rng(0).normal(size=(100, 2))
    expected = [x[i : i + length] for i in np.linspace(0, 100 - length, count).astype(int)]
    for values in (x, da.from_array(x, ((1, 24, 1, 10, 64), 1))):
        data = recording_of(bl.TimeSeries(values, dt=1))
        np.testing.assert_array_equal(pieces(data, count, length), expected)


@pytest.fixture(scope="module")
def driven():
    """The input is missing at the start, and on both sides of the edge of a chunk."""
    u = 8 + 4 * np.sin(np.arange(3000) / 40)
    truth = {"k": 0.5, "c": 2, "Q": 1}
    x = bl.simulate(DRIVEN, truth, dt=0.02, seed=1, inputs={"u": u}).x.copy()
    u[[0, 699, 700]] = x[2000] = np.nan
    return x, u


@pytest.mark.parametrize("likelihood", ["small-tau", "exact"])
def test_a_fit_with_inputs_is_that_of_the_arrays(driven, likelihood):
    x, u = driven
    lazy = bl.TimeSeries(da.from_array(x, 700), dt=0.02, inputs={"u": da.from_array(u, 450)})
    fit = bl.fit(DRIVEN, lazy, likelihood)
    expected = bl.fit(DRIVEN, bl.TimeSeries(x, dt=0.02, inputs={"u": u}), likelihood)
    assert fit.n_transitions == expected.n_transitions == 2993
    np.testing.assert_allclose(fit.estimates, expected.estimates, rtol=1e-9)
    pd.testing.assert_frame_equal(bl.check(fit), bl.check(expected))


def test_bins_of_an_input_are_those_of_the_arrays_without_loading_them(driven, monkeypatch):
    x, u = driven
    expected = bl.nonparametric(bl.TimeSeries(x, dt=0.02, inputs={"u": u}), 4, inputs="u")
    monkeypatch.delattr("bayes_langevin.data.selection.part_pass")
    lazy = bl.TimeSeries(da.from_array(x, 700), dt=0.02, inputs={"u": u})
    pd.testing.assert_frame_equal(bl.nonparametric(lazy, 4, inputs="u"), expected)


def test_an_input_stays_beside_its_point_in_every_container():
    x = np.random.default_rng(0).normal(size=50)
    lazy, u = da.from_array(x, ((1, 0, 20, 29),)), da.from_array(2 * x, 7)
    frame = dd.from_pandas(pd.DataFrame({"x": x, "u": 2 * x}), npartitions=3)
    for values, inputs in [
        (lazy, {"u": u[u < np.inf]}),  # whose chunks have no known size
        (lazy, {"v": x, "u": pd.Series(2 * x)}),
        (bl.TimeSeries(lazy, dt=1, inputs={"v": x}), {"u": u}),
        (frame["x"], frame[["u"]]),
        (x, {"u": frame["u"]}),
    ]:
        dt = None if isinstance(values, bl.TimeSeries) else 1
        steps = recording_of(bl.TimeSeries(values, dt, inputs=inputs)).transitions()
        assert list(steps.inputs) == list(inputs)
        np.testing.assert_array_equal(steps.x, x[:-1, None])
        np.testing.assert_array_equal(steps.inputs["u"], 2 * x[:-1])
        np.testing.assert_array_equal(steps.next_inputs["u"], 2 * x[1:])


def test_an_input_that_does_not_go_with_the_series_is_named(driven):
    x, u = (da.from_array(values, 700) for values in driven)
    for wrong, shape in [(u[1:], "2999,"), (u[:, None], "3000, 1"), (u[u > 0], "2997,")]:
        with pytest.raises(bl.InputError, match=rf"'u'.*\(3000,\), received \({shape}\)"):
            bl.TimeSeries(x, dt=0.02, inputs={"u": wrong})
    for wrong, message in [
        (da.where(da.arange(3000) == 1500, np.inf, u), "infinity at index 1500"),
        (np.nan * u, "Every value of the input u is missing"),
    ]:
        with pytest.raises(bl.InputError, match=message):
            bl.fit(DRIVEN, bl.TimeSeries(x, dt=0.02, inputs={"u": wrong}))
    early, late = (
        dd.from_pandas(pd.Series(driven[0], pd.date_range(day, periods=3000)), npartitions=2)
        for day in ("2020-01-01", "2020-01-02")
    )
    with pytest.warns(bl.LangevinWarning, match="index of the input u does not match"):
        bl.TimeSeries(early, dt=1, inputs={"u": late})
