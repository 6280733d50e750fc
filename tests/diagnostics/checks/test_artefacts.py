import numpy as np
import pytest
from typer.testing import CliRunner

import bayes_langevin as bl
from bayes_langevin.cli import app

OU = bl.Model("-g*x", "Q")
SPIKES = np.arange(100, 2000, 200)
RUNS = (SPIKES[:6, None] + np.arange(60)).ravel()
ROWS = {
    "spikes": SPIKES,
    "filled gaps": RUNS,
    "stuck": RUNS,
    "filled points": np.arange(5, 1995, 5),
}


def spoiled(x, fault):
    rows, x = ROWS[fault], x.copy()
    kept = np.setdiff1d(np.arange(len(x)), rows)
    if fault == "spikes":
        x[rows] += 5 * (-1) ** np.arange(len(rows))
    elif fault == "stuck":
        x[rows] = x[kept[np.searchsorted(kept, rows) - 1]]
    else:
        x[rows] = np.interp(rows, kept, x[kept])
    return x


@pytest.mark.parametrize("fault", ROWS)
def test_artefacts_are_refused_and_masking_just_them_mends_the_fit(fault, ou_path, assert_mended):
    data = bl.TimeSeries(spoiled(ou_path(2000, 0.1), fault), dt=0.1)
    with pytest.warns(bl.LangevinWarning, match=r"Quote no interval.*data\.mask_artefacts\(\)"):
        bl.fit(OU, data, "exact")
    masked = data.mask_artefacts()
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(masked.x)), ROWS[fault])
    assert f"masked: {len(ROWS[fault])} " in repr(masked)
    assert not np.isnan(data.x).any()
    assert_mended(bl.fit(OU, masked, "exact"), g=1, Q=1)


@pytest.mark.parametrize("written", ["{:.3f}", "{:.5g}", np.float32])
@pytest.mark.parametrize("fault", ["filled gaps", "filled points", "stuck"])
def test_artefacts_are_found_in_rounded_values(written, fault, ou_path):
    x = spoiled(ou_path(2000, 0.1), fault)
    x = np.array([float(written.format(v)) for v in x]) if isinstance(written, str) else written(x)
    masked = np.flatnonzero(np.isnan(bl.TimeSeries(x, dt=0.1).mask_artefacts().x))
    assert len(np.setxor1d(masked, ROWS[fault])) <= 0.05 * len(ROWS[fault])


@pytest.mark.parametrize("kind", ["student", "jumps", "bursts"])
@pytest.mark.parametrize("unit", [0, 0.01, 0.1, 0.4])
def test_heavy_tails_bursts_and_rounding_are_no_artefacts(kind, unit, kicked_path):
    x = kicked_path(kind)
    masked = bl.TimeSeries(np.round(x / unit) * unit if unit else x, dt=0.002).mask_artefacts()
    assert masked.n_gaps == 0 and "masked: nothing" in repr(masked)


def test_one_glaring_spike_is_masked_in_its_own_column_and_trajectory(ou_path):
    runs = np.array([[ou_path(300, 0.1, seed=2 * k + i) for i in (0, 1)] for k in (0, 1)]).mT
    runs[1, 40, 1] = 1e3
    masked = bl.TimeSeries.from_trajectories(runs, dt=0.1).mask_artefacts()
    assert np.argwhere(np.isnan(masked.x)).tolist() == [[300, 0], [300, 1], [341, 1]]
    assert "1 isolated spike of y, at index 341" in repr(masked)


def test_the_command_masks_and_lists_them(ou_path, tmp_path):
    np.savetxt(file := tmp_path / "x.csv", spoiled(ou_path(2000, 0.1), "spikes"))
    words = f"fit {file} --dt 0.1 --model ou --likelihood exact --no-posterior --mask-artefacts"
    printed = " ".join(CliRunner().invoke(app, words.split()).stdout.split())
    assert "10 isolated spikes, at index 100, 300" in printed
    assert "Quote the profile" in printed


def test_a_wrapped_angle_with_large_steps_is_recognised():
    random = np.random.default_rng(0)
    gusts = (random.random(4000) < 0.05) * random.uniform(-180, 180, 4000)
    data = bl.TimeSeries(np.cumsum(random.normal(0, 4, 4000) + gusts) % 360, dt=1)
    with pytest.warns(bl.LangevinWarning, match="looks wrapped.*period=360"):
        bl.fit(bl.Model("0", "D"), data)
