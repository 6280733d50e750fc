import numpy as np
import pytest

import bayes_langevin as bl

ENDS = ["lower", "upper"]
OU, BY_VARIANCE = bl.Model.load("ou"), bl.Model("-gamma*x", "v*gamma")


def ends(fit, formula, *arguments, **options):
    table = bl.derived(fit, {"g": formula}, *arguments, **options)
    return table.loc["g", ENDS].to_numpy(float)


def recommended(fit, name, level=0.95):
    return bl.intervals(fit, "recommended", level).loc[name, ENDS].to_numpy(float)


@pytest.fixture(scope="module")
def level_near_zero(ou_path):
    """The data allow either sign of a."""
    data = bl.TimeSeries(ou_path(3000, dt=0.05, seed=4), dt=0.05)
    return bl.fit(bl.Model("a - k*x", "Q"), data, "exact")


@pytest.mark.parametrize("level", [0.68, 0.95, 0.999])
def test_it_is_the_profile_interval_of_the_rewritten_model(ou_fit, level):
    rewritten = bl.fit(BY_VARIANCE, ou_fit.data, "exact")
    table = bl.derived(ou_fit, {"variance": "Q/gamma"}, level=level)
    assert list(table) == ["estimate", "lower", "upper", "kind"]
    assert table.loc["variance", "kind"] == "profile"
    assert table.loc["variance", "estimate"] == pytest.approx(rewritten.estimates["v"], rel=1e-6)
    expected = recommended(rewritten, "v", level)
    assert ends(ou_fit, "Q/gamma", level=level) == pytest.approx(expected, rel=1e-4)


def test_a_barrier_has_the_interval_of_a_well_written_with_it(euler_path):
    x = euler_path(lambda x: x - x**3, lambda x: 0.8, 1.0, 40_000, dt=0.01)
    data = bl.TimeSeries(x[::20], dt=0.2)
    fit = bl.fit(bl.Model.load("double-well"), data, "fokker-planck")
    rewritten = bl.fit(bl.Model("4*h/w^2*x*(1 - x^2/w^2)", "Q"), data, "fokker-planck")
    table = bl.derived(fit)
    for name, parameter in (("barrier", "h"), ("well", "w")):
        found = table.loc[name, ENDS].to_numpy(float)
        assert found == pytest.approx(recommended(rewritten, parameter), rel=2e-3)
    assert table.loc["barrier_over_kT", "estimate"] == pytest.approx(
        rewritten.estimates["h"] / rewritten.estimates["Q"], rel=1e-4
    )


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_do_not_matter(ou_fit, unit):
    scaled = bl.fit(OU, bl.TimeSeries(ou_fit.data.x * unit, dt=0.2 / unit), "exact")
    assert ends(scaled, "Q/gamma") / unit**2 == pytest.approx(ends(ou_fit, "Q/gamma"), rel=1e-4)


def test_a_formula_that_spans_decades_keeps_its_ends(ou_fit):
    assert np.log(ends(ou_fit, "exp(60*gamma/Q)")) == pytest.approx(
        60 / ends(ou_fit, "Q/gamma")[::-1], rel=1e-4
    )


def test_a_formula_that_is_not_monotonic_gets_its_whole_range(level_near_zero):
    low, high = recommended(level_near_zero, "a")
    assert low < 0 < high
    assert ends(level_near_zero, "a^2") == pytest.approx([0, max(low**2, high**2)], abs=1e-6)
    low, high = ends(level_near_zero, "a/k")
    assert ends(level_near_zero, "abs(a/k)") == pytest.approx([0, max(-low, high)], abs=1e-4)
    assert ends(level_near_zero, "sin(40*k)") == pytest.approx([-1, 1], abs=1e-5)


def test_the_range_matches_a_search_on_a_grid(ou_fit):
    x, formula = ou_fit.data.x.ravel(), "(gamma - 1)^2 - 3*(Q - 0.9)^2"
    gamma, q = np.meshgrid(np.linspace(0.3, 2, 1500), np.linspace(0.6, 1.4, 1500))
    decay = np.exp(-0.2 * gamma)
    variance = q / gamma * (1 - decay**2)
    squares = x[1:] @ x[1:] - 2 * decay * (x[1:] @ x[:-1]) + decay**2 * (x[:-1] @ x[:-1])
    value = -squares / (2 * variance) - (len(x) - 1) / 2 * np.log(variance)
    inside = ((gamma - 1) ** 2 - 3 * (q - 0.9) ** 2)[value > value.max() - 1.92073]
    assert ends(ou_fit, formula) == pytest.approx([inside.min(), inside.max()], abs=1e-3)


def test_a_pole_within_the_region_gives_an_infinite_end_and_a_warning(level_near_zero):
    sign = np.sign(level_near_zero.estimates["a"])
    farthest = max(sign * recommended(level_near_zero, "a"))
    for formula, expected in (
        (f"{sign}/a", [1 / farthest, np.inf]),
        (f"log({sign}*a)", [-np.inf, np.log(farthest)]),
        (f"sqrt({sign}*a)", [0, np.sqrt(farthest)]),
        (f"sqrt({sign}*a/k)", [0, np.sqrt(max(ends(level_near_zero, f"{sign}*a/k")))]),
    ):
        with pytest.warns(bl.LangevinWarning, match="g is undefined or infinite at some values"):
            assert ends(level_near_zero, formula) == pytest.approx(expected, abs=1e-3)
    with pytest.warns(bl.LangevinWarning, match="g is undefined or infinite at the estimate"):
        assert np.isnan(ends(level_near_zero, f"sqrt({-sign}*a)")).all()


def test_bounds_limit_the_interval(ou_fit, fit_silently):
    most = ou_fit.estimates["gamma"] + 0.5 * ou_fit.std_errors["gamma"]
    bounds = {"gamma": (0, most)}
    fit, rewritten = (
        fit_silently(bl.Model("-gamma*x", diffusion, bounds=bounds), ou_fit.data, "exact")
        for diffusion in ("Q", "v*gamma")
    )
    assert ends(fit, "1/gamma")[0] == pytest.approx(1 / most)
    assert ends(fit, "Q/gamma") == pytest.approx(recommended(rewritten, "v"), rel=1e-4)


def test_constants_and_earlier_quantities_may_be_used(ou_fit):
    fit = bl.fit(bl.Model("-k*x/g", "kT/g", constants={"kT": 2.0}), ou_fit.data, "exact")
    table = bl.derived(fit, {"twice": "2*kT", "variance": "kT/k", "sd": "sqrt(variance)"})
    assert table.loc["twice", ["estimate", *ENDS]].tolist() == [4, 4, 4]
    found = table.loc["sd", ENDS].to_numpy(float)
    assert found**2 == pytest.approx(ends(ou_fit, "Q/gamma"), rel=1e-4)


@pytest.mark.parametrize("case", ["bursts", "short"])
def test_it_obeys_a_robust_verdict(case, kicked_path, ou_path, fit_silently):
    if case == "bursts":
        data, likelihood = bl.TimeSeries(kicked_path("bursts", 40_000), dt=0.002), None
        models = OU, BY_VARIANCE
    else:
        data, likelihood = bl.TimeSeries(ou_path(400, dt=0.05, seed=3), dt=0.05), "exact"
        models = bl.Model("a - gamma*x", "Q"), bl.Model("a - gamma*x", "v*gamma")
    fit, rewritten = (fit_silently(model, data, likelihood) for model in models)
    table = bl.derived(fit, {"rate": "gamma", "noise": "-2*Q"})
    assert set(table["kind"]) == {"robust"}
    assert table.loc["rate", ENDS].tolist() == pytest.approx(recommended(fit, "gamma"), rel=1e-4)
    assert table.loc["noise", ENDS].tolist() == pytest.approx(
        -2 * recommended(fit, "Q")[::-1], 1e-4
    )
    found = 1 / ends(fit, "gamma/Q")[::-1]
    assert found == pytest.approx(bl.intervals(rewritten, "robust").loc["v", ENDS].tolist(), 0.02)


def test_a_biased_fit_gives_no_interval(ou_path, fit_silently):
    fit = fit_silently(OU, bl.TimeSeries(ou_path(3000, dt=0.5), dt=0.5))
    with pytest.warns(bl.LangevinWarning, match="No interval is recommended"):
        table = bl.derived(fit)
    assert table[ENDS].isna().all(axis=None) and set(table["kind"]) == {"none"}
    assert table.loc["relaxation_time", "estimate"] == pytest.approx(1 / fit.estimates["gamma"])


def test_a_posterior_gives_the_quantiles_of_its_draws(ou_fit, ou_posterior):
    draws = ou_posterior.posterior["Q"] / ou_posterior.posterior["gamma"]
    table = bl.derived(ou_fit, {"v": "Q/gamma"}, ou_posterior, 0.9)
    assert table.loc["v", ENDS].tolist() == pytest.approx(np.quantile(draws, [0.05, 0.95]))
    assert table.loc["v", "kind"] == "eti"
    gamma = ou_fit.estimates["gamma"]
    with pytest.warns(bl.LangevinWarning, match="% of the draws. Those are left out"):
        ends(ou_fit, f"sqrt(gamma - {0.9 * gamma})", ou_posterior)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({"v": "Q/gama"}, "Did you mean 'gamma'"),
        ({"v": "Q*x"}, "formula of the model's parameters and constants"),
        ({"v": "Q/"}, "In the derived quantity v"),
        ({"v": 3}, "formula in quotes"),
        ({"my v": "Q"}, "one word"),
        ("Q/gamma", "must be a dict"),
        ({"v0": "Q*Q"} | {f"v{i + 1}": f"v{i}*v{i}" for i in range(40)}, "too many operations"),
    ],
)
def test_a_bad_formula_is_refused_with_the_remedy(ou_fit, formulas, message):
    with pytest.raises(bl.InputError, match=message):
        bl.derived(ou_fit, formulas)


def test_a_model_that_declares_none_needs_formulas(level_near_zero):
    with pytest.raises(bl.InputError, match="declares no derived quantities"):
        bl.derived(level_near_zero)


def test_declared_quantities_are_saved(ou_fit, tmp_path):
    bl.save(tmp_path / "fit.nc", ou_fit)
    loaded, _ = bl.load(tmp_path / "fit.nc")
    assert "variance = Q/gamma" in repr(loaded.model)
    assert bl.derived(loaded)[ENDS].to_numpy() == pytest.approx(bl.derived(ou_fit)[ENDS].to_numpy())


@pytest.mark.parametrize(
    ("name", "values", "dt"),
    [
        ("cir", {"kappa": 2, "alpha": 1.5, "s": 0.7}, 0.5),
        ("coloured-trap", {"k": 2, "r": 0.7, "D": 0.3, "Q": 1.5}, 1),
        ("damped-oscillator", {"w": 2, "mu": 1, "g": 0.7, "Q": 1.5, "eps": 1e-3}, 1),
        ("vasicek-jumps", {"kappa": 2, "alpha": 1, "s": 0.5, "lam": 3, "z": 0.4}, 0.3),
    ],
)
def test_a_bundled_variance_is_that_of_a_simulation(name, values, dt):
    model = bl.Model.load(name)
    formula = model._specification.quantities()["variance"]
    [variance] = formula.values(np.array([[values[p] for p in model.parameters]], dtype=float))
    assert bl.simulate(model, values, 30_000, dt, seed=1).x.var() == pytest.approx(variance, 0.05)
