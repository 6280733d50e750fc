import numpy as np
import pytest
from scipy import optimize, stats

import bayes_langevin as bl
from bayes_langevin.estimation.bins.nonparametric import (
    calibrated_offset,
    diffusion_miss,
    diffusion_ratios,
)


@pytest.mark.parametrize("kind", ["bpci", "calibrated"])
@pytest.mark.parametrize("n", [3, 4, 9, 100, 5000])
def test_the_closed_forms_agree_with_the_general_slices(n, kind):
    random = np.random.default_rng(n)
    kicks, tau = random.standard_normal(n + 1), random.uniform(1, 2, n + 1)
    data = bl.TimeSeries(np.cumsum(kicks * np.sqrt(tau)), t=np.cumsum(tau))
    [row] = bl.nonparametric(data, 1, intervals=kind).to_dict("records")
    model = bl.Model("drift", "diffusion", bounds={"diffusion": (0, 1e18)})
    for name, general in bl.intervals(bl.fit(model, data), kind).iterrows():
        closed = [row[name], row[f"{name}_lower"], row[f"{name}_upper"]]
        assert closed == pytest.approx([general.estimate, general.lower, general.upper], rel=2e-4)
        assert row.get(f"{name}_nu", 0.95) == pytest.approx(general.nu, abs=1e-5)


@pytest.mark.parametrize("level", [0.05, 0.5, 0.95, 0.9999])
def test_the_calibrated_offset_reaches_the_level_at_any_count(level):
    n = np.array([3, 4, 10, 1e3, 1e6, 1e9])
    offset = calibrated_offset(n, level)
    y = diffusion_ratios(n, offset)
    np.testing.assert_allclose(-n / 2 * (y - 1 - np.log(y)), [offset, offset], rtol=1e-6)
    np.testing.assert_allclose(diffusion_miss(n, y), 1 - level, rtol=1e-3)


def test_the_direct_method_has_the_classical_intervals(reference_series):
    x, dx = reference_series.x[:-1], np.diff(reference_series.x)
    for row in bl.nonparametric(reference_series, 12, "direct").itertuples():
        steps = dx[(x >= row.x_left) & (x < row.x_right + 1e-12)]
        drift = stats.ttest_1samp(steps / 0.01, 0).confidence_interval()
        shrink = np.sqrt(1 - 1 / row.n)  # the paper divides by n, not by n - 1
        assert row.drift == pytest.approx(np.mean(drift))
        assert row.drift_upper - row.drift_lower == pytest.approx(np.ptp(drift) * shrink)
        ends = steps.mean() ** 2 + row.n * steps.var() / stats.chi2.ppf([0.975, 0.025], row.n - 1)
        assert [row.diffusion_lower, row.diffusion_upper] == pytest.approx(ends / 0.02)
        assert row.diffusion == pytest.approx(np.mean(steps**2) / 0.02)
        assert row.d4 == pytest.approx(np.mean(steps**4) / 0.24)
        assert row.pawula == pytest.approx(np.mean(steps**4) / np.mean(steps**2) ** 2 / 3)


@pytest.mark.parametrize("method", ["mle", "direct"])
def test_thin_bins_give_nan_and_never_a_false_zero(method, reference_series):
    table = bl.nonparametric(reference_series, 3000, method)
    assert table["n"].sum() == reference_series.n_transitions
    assert set(table["n"]) > {0, 1, 2, 3}
    assert (table["diffusion_lower"].isna() == (table["n"] < 3)).all()
    assert (table["drift"].isna() == (table["n"] == 0)).all()
    assert not (table["diffusion"] <= 0).any()
    assert not (table["drift_upper"] <= table["drift_lower"]).any()


def test_equal_counts_and_an_automatic_number(reference_series):
    table = bl.nonparametric(reference_series, spacing="equal-count")
    assert len(table) == 32
    assert np.ptp(table["n"]) <= 1


def test_a_coarse_step_raises_a_warning(ou_path):
    with pytest.warns(bl.LangevinWarning, match="step is coarse"):
        bl.nonparametric(bl.TimeSeries(ou_path(5000, dt=0.5), dt=0.5))


def test_two_variables_give_the_moments_of_each_cell(ou_path):
    x = np.column_stack([ou_path(20_000, seed=i) for i in range(2)]) @ [[1, 0.5], [0, 1]]
    table, dx = bl.nonparametric(bl.TimeSeries(x, dt=0.01), (4, 5)), np.diff(x, axis=0)
    assert (len(table), table["n"].sum()) == (20, 19_999)
    for row in table[table["n"] > 3].itertuples():
        inside = (x[:-1] >= [row.x_left, row.y_left]) & (x[:-1] <= [row.x_right, row.y_right])
        steps = dx[inside.all(axis=1)]
        assert [row.drift_x, row.drift_y] == pytest.approx(steps.mean(axis=0) / 0.01)
        matrix = [[row.diffusion_x, row.diffusion_xy], [row.diffusion_xy, row.diffusion_y]]
        np.testing.assert_allclose(matrix, np.cov(steps.T, ddof=0) / 0.02)


@pytest.mark.parametrize("weighted", [False, True])
def test_least_squares_agrees_with_curve_fit(weighted, reference_series):
    result = bl.least_squares(bl.Model.load("kleinhans"), reference_series, weighted=weighted)
    table = bl.nonparametric(reference_series, 100, "direct").dropna()
    for curve, names, form in (
        ("drift", ["a1", "a2", "a3"], lambda x, a, b, c: a * x + b * x**2 + c * x**3),
        ("diffusion", ["q0", "q2"], lambda x, a, b: a + b * x**2),
    ):
        width = table[f"{curve}_upper"] - table[f"{curve}_lower"] if weighted else None
        values, covariance = optimize.curve_fit(form, table["x"], table[curve], sigma=width)
        np.testing.assert_allclose(result.loc[names, "estimate"], values, atol=1e-6)
        np.testing.assert_allclose(
            result.loc[names, "std_error"], np.sqrt(np.diag(covariance)), rtol=1e-5
        )


@pytest.mark.parametrize(
    "options",
    [
        {"bins": 0},
        {"bins": 2.5},
        {"bins": [1, 0]},
        {"bins": "many"},
        {"level": 95},
        {"method": "km"},
        {"method": "direct", "intervals": "bpci"},
        {"bins": [0, 1], "spacing": "equal-count"},
    ],
)
def test_bad_options_are_refused(options, reference_series):
    with pytest.raises(bl.InputError, match=next(iter(options))):
        bl.nonparametric(reference_series, **options)
