import pickle
import sys
from functools import singledispatch
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from scipy import special, stats

import bayes_langevin as bl
from bayes_langevin.bayes.variable.sums import StackedSums
from bayes_langevin.data.series import recording_of

pytestmark = pytest.mark.filterwarnings("ignore:The step is too coarse")

OU, PAPER = bl.Model("-gamma*x", "Q"), bl.Model.load("kleinhans")
WELL = bl.Model("a*x - b*x^3", "Q*exp(c*x)")
PLANE = bl.Model({"x": "-a*x + y", "y": "-a*y"}, {"x": "Q", "y": "Q"})
MAP = {"return_inferencedata": True, "progressbar": False}


@pytest.fixture(autouse=True)
def uncompiled():
    """To compile a model takes seconds. One test does; the rest run the same graphs in Python."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def variable_of(model, data, likelihood=None, vectors=(), **options):
    """A model with a flat prior for each parameter."""
    with pm.Model() as built:
        shapes = dict.fromkeys(vectors, recording_of(data).n_trajectories)
        flat = {name: pm.Flat(name, shape=shapes.get(name, ())) for name in model.parameters}
        bl.Langevin("path", model, flat, data, likelihood, **options)
    return built


def density_of(built):
    """From the parameters to L, its terms and its gradient."""
    outputs = [built.logp(), built.logp(built["path"], sum=False)[0], built.dlogp()]
    function = built.compile_fn(outputs)
    return lambda **values: function({k: np.array(v, float) for k, v in values.items()})


def euler_terms(x, drift, diffusion, dt=0.01):
    return stats.norm.logpdf(np.diff(x), drift(x[:-1]) * dt, np.sqrt(2 * diffusion(x[:-1]) * dt))


def well_terms(x, a, b, Q, c):
    return euler_terms(x, lambda x: a * x - b * x**3, lambda x: Q * np.exp(c * x))


def exact_terms(x, dt, gamma, q):
    decay = np.exp(-gamma * dt)
    return stats.norm.logpdf(x[1:], decay * x[:-1], np.sqrt(q / gamma * (1 - decay**2)))


def test_logp_is_the_plain_sum_near_the_estimate_and_far_from_it(ou_path):
    x = ou_path(50_000)
    density = density_of(variable_of(WELL, bl.TimeSeries(x, dt=0.01)))
    for theta in ([-1, 0, 1, 0], [-1.2, 0.1, 1.02, 0.01], [30, 9, 0.2, 1], [1, -50, 40, -4]):
        total, terms, gradient = density(**dict(zip(("a", "b", "Q", "c"), theta, strict=True)))
        np.testing.assert_allclose(terms, well_terms(x, *theta), rtol=1e-9, atol=1e-9)
        assert total == pytest.approx(terms.sum(), abs=3e-3, rel=1e-10)
        sums = [[well_terms(x, *(theta + s * h)).sum() for h in 1e-5 * np.eye(4)] for s in (1, -1)]
        np.testing.assert_allclose(gradient, np.subtract(*sums) / 2e-5, rtol=1e-4, atol=0.05)


def test_a_kink_a_narrow_dip_and_a_negative_diffusion_are_not_smoothed_over(ou_path):
    x = ou_path(20_000)
    model = bl.Model("-a*sign(x - 0.3)", "Q + c*x^2")
    density = density_of(variable_of(model, bl.TimeSeries(x, dt=0.01)))
    for a, q, c in ((1, 1, 0), (40, 1, 0), (1, 1e-4, 1)):
        expected = euler_terms(x, lambda x: -a * np.sign(x - 0.3), lambda x: q + c * x * x)  # noqa: B023
        assert density(a=a, Q=q, c=c)[0] == pytest.approx(expected.sum(), abs=3e-3)
    at_the_extreme = -1.001 / np.abs(x[:-1]).max() ** 2
    for q, c in ((-1e-4, 1), (1, at_the_extreme), (-1, 0)):
        assert density(a=1, Q=q, c=c)[0] == -np.inf


def test_the_graph_holds_few_numbers_however_long_the_series(ou_path, monkeypatch):
    built = variable_of(PAPER, bl.TimeSeries(ou_path(200_000), dt=0.01))
    logp = built.compile_logp()
    constants = [v for v in logp.f.maker.fgraph.variables if isinstance(v, Constant)]
    assert max(np.size(constant.data) for constant in constants) < 500
    assert "terms" not in {str(node.op) for node in logp.f.maker.fgraph.apply_nodes}
    monkeypatch.setattr(StackedSums, "totals", None)  # which takes over where the check fails
    assert np.isfinite(logp({"a1": -1.1, "a2": 0.05, "a3": 0.03, "q0": 1.01, "q2": 0.005}))


def test_a_vector_gives_each_trajectory_its_own_value(ou_path):
    paths = [ou_path(n, seed=n) for n in (4000, 30, 1, 2, 2500)]
    paths[0][100] = np.nan
    data = bl.TimeSeries.from_trajectories(paths, dt=0.01)
    density = density_of(variable_of(WELL, data, vectors=("a", "Q")))
    for a, q, c in (([-1, 0, 5, 2, -2], [1, 2, 3, 4, 0.7], 0.1), ([9] * 5, [1] * 5, 3)):
        each = zip(paths, a, q, strict=True)
        expected = np.concatenate([well_terms(x, a, 0.2, q, c) for x, a, q in each])
        total, terms, _ = density(a=a, b=0.2, Q=q, c=c)
        np.testing.assert_allclose(terms, expected[~np.isnan(expected)], rtol=1e-9)
        assert total == pytest.approx(terms.sum(), abs=3e-3)


CASES = {
    "binned": (OU, "binned", 0.01),
    "exact": (OU, "exact", 0.3),
    "small-tau, two variables": (PLANE, None, 0.01),
    "exact, two variables": (PLANE, "exact", 0.3),
    "jumps": (bl.Model("-gamma*x", "Q", jumps={"rate": 3, "size": 1}), None, 0.01),
    "fokker-planck": (OU, "fokker-planck", 0.3),
    "kalman": (bl.Model("-gamma*x", "Q", measurement_noise=0.3), None, 0.1),
}


@pytest.mark.parametrize("case", CASES)
def test_equal_trajectories_add_up_to_the_likelihood_of_the_fit(case, fit_silently):
    model, likelihood, dt = CASES[case]
    truth = dict.fromkeys(model.parameters, 1.0)
    paths = [bl.simulate(model, truth, n, dt, seed=n).x for n in (300, 200, 8)]
    data = bl.TimeSeries.from_trajectories(paths, dt=dt)
    fit, built = fit_silently(model, data, likelihood), variable_of(model, data, likelihood, ["Q"])
    values = fit.estimates.to_dict() | {"Q": np.full(3, fit.estimates["Q"])}
    total, terms, gradient = density_of(built)(**values)
    assert [total, terms.sum()] == pytest.approx([fit.log_likelihood] * 2, abs=0.03)
    assert terms.shape == (data.n_transitions,)
    slopes = np.array([gradient[0], gradient[1:].sum()])
    assert np.abs(slopes * fit.std_errors).max() < 0.03


def test_a_filter_that_sums_over_lags_is_right_where_it_would_forget_slowly(ou_path):
    y = ou_path(3000, 0.1) + 0.3 * np.random.default_rng(1).standard_normal(3000)
    model, data = bl.Model("-gamma*x", "Q", measurement_noise="eps"), bl.TimeSeries(y, dt=0.1)
    density = density_of(variable_of(model, data))
    for gamma, q, eps in ((1, 1, 0.3), (0.01, 0.002, 1.5)):
        total, terms, _ = density(gamma=gamma, Q=q, eps=eps)
        decay, mean, variance, expected = np.exp(-0.1 * gamma), 0.0, q / gamma, []
        for reading in y:
            expected.append(stats.norm.logpdf(0) - (reading - mean) ** 2 / 2 / (variance + eps**2))
            expected[-1] -= np.log(variance + eps**2) / 2
            gain = variance / (variance + eps**2)
            mean = decay * (mean + gain * (reading - mean))
            variance = decay**2 * variance * (1 - gain) + q / gamma * (1 - decay**2)
        np.testing.assert_allclose(terms[1500:], expected[1501:], atol=1e-5)  # the starts differ
        assert total == pytest.approx(terms.sum(), abs=1e-3)


def test_the_fokker_planck_grid_follows_the_parameters(ou_path):
    x = ou_path(400, 0.5)
    density = density_of(variable_of(OU, bl.TimeSeries(x, dt=0.5), "fokker-planck"))
    peak = exact_terms(x, 0.5, 1, 1).sum()
    for gamma, q in ((1, 1), (0.3, 0.4), (4, 3), (3, 0.5)):
        expected = exact_terms(x, 0.5, gamma, q).sum()
        tolerance = 0.03 * max(1, (peak - expected) / 2)  # the solver's own
        assert density(gamma=gamma, Q=q)[0] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("likelihood", ["small-tau", "binned"])
def test_find_map_with_uniform_priors_gives_the_papers_mle(likelihood, reference_series, reference):
    with pm.Model():  # D2 is 0 at the middle of these priors, and negative over most of them
        parameters = {name: pm.Uniform(name, -10, 10) for name in PAPER.parameters}
        bl.Langevin("path", PAPER, parameters, observed=reference_series, likelihood=likelihood)
        peak = pm.find_MAP(jitter=likelihood == "binned", random_seed=1, **MAP).posterior
    for name, right in reference[likelihood]["parameters"].items():
        assert abs(peak[name].item() - right["estimate"]) < 0.01 * right["std_error"]


def test_the_penalty_for_optimisers_does_not_show_in_logp(ou_fit):
    logp = variable_of(OU, ou_fit.data, "exact").compile_logp(jacobian=False)
    assert logp({"gamma": 1.0, "Q": -1.0}) == -np.inf


@pytest.mark.slow
def test_an_invalid_start_moves_without_an_initval_and_nutpie_samples(reference_series, reference):
    with pytensor.config.change_flags(mode="NUMBA"), pm.Model() as built:
        parameters = {name: pm.Normal(name, -1, 100) for name in PAPER.parameters}
        bl.Langevin("path", PAPER, parameters, reference_series)
        posterior = pm.sample(chains=2, nuts_sampler="nutpie", random_seed=1, quiet=True)
    assert not posterior.sample_stats["diverging"].any()
    for name, right in reference["small-tau"]["parameters"].items():
        draws = (posterior.posterior[name] - right["estimate"]) / right["std_error"]
        assert (draws.mean().item(), draws.std().item()) == pytest.approx((0, 1), abs=0.25)
    for changed in (built.copy(), pm.do(built, {"a2": 0.0}), pm.observe(built, {"a2": 0.0})):
        assert np.isfinite(changed.compile_logp()(changed.initial_point()))
    assert pm.draw(built["q0"], 500, random_seed=1).std() == pytest.approx(100, rel=0.15)


def test_a_safe_start_and_an_initval_stay_and_a_hopeless_prior_warns(ou_fit):
    with pm.Model() as built:
        values = {"gamma": pm.Normal("gamma", 3), "Q": pm.LogNormal("Q")}
        before = built.initial_point()
        bl.Langevin("path", OU, values, ou_fit.data, "exact")
    assert built.initial_point() == before
    with pm.Model() as built:
        values = {"gamma": pm.Normal("gamma", initval=3.0), "Q": pm.Normal("Q", -1)}
        bl.Langevin("path", OU, values, ou_fit.data, "exact")
    assert built.initial_point()["gamma"] == 3
    assert built.initial_point()["Q"] > 0
    with pm.Model(), pytest.warns(bl.LangevinWarning, match="No start was found"):
        bl.Langevin("path", OU, {"gamma": 1, "Q": pm.Uniform("Q", -2, -1)}, ou_fit.data, "exact")


@pytest.mark.parametrize("narrow", [pm.set_data, lambda values, model: pm.do(model, values)])
def test_a_moved_start_follows_a_prior_that_is_narrowed_later(narrow, ou_fit):
    with pm.Model() as built:
        top = pm.Data("top", 10.0)
        values = {"gamma": pm.Normal("gamma"), "Q": pm.Uniform("Q", -2 * top, top)}
        bl.Langevin("path", OU, values, ou_fit.data, "exact")
    assert built.initial_point()["Q_interval__"] > special.logit(2 / 3)  # so Q > 0
    built = narrow({"top": 0.3}, model=built) or built
    assert np.isfinite(built.compile_logp()(built.initial_point()))


def test_single_precision_is_refused_with_the_setting_to_change(ou_fit):
    runs = bl.TimeSeries.from_trajectories([ou_fit.data, ou_fit.data])
    fit = bl.fit(OU, ou_fit.data, "exact")
    for make in (
        lambda: variable_of(OU, ou_fit.data, "exact"),
        lambda: bl.hierarchical_model(OU, runs, "Q", "exact"),
        lambda: fit.pymc_model,
    ):
        with (
            pytensor.config.change_flags(floatX="float32"),
            pytest.raises(bl.InputError, match='floatX = "float64"'),
        ):
            make()


def test_jax_is_told_which_samplers_can_call_back(ou_fit, monkeypatch):
    """With a stand-in for PyTensor's table of conversions, which cannot be imported without JAX."""
    table = SimpleNamespace(jax_funcify=singledispatch(lambda op, **options: None))
    monkeypatch.setitem(sys.modules, "pytensor.link.jax.dispatch", table)

    def convert(likelihood):
        graph = FunctionGraph(outputs=[variable_of(OU, ou_fit.data, likelihood).logp()])
        pytensor.compile.mode.JAX.optimizer.rewrite(graph)
        return [table.jax_funcify(node.op, node=node) for node in graph.apply_nodes]

    assert convert("exact")
    with pytest.raises(bl.InputError, match='nuts_sampler="nutpie"'):
        convert("fokker-planck")


def test_two_experiments_share_a_parameter_under_pymcs_own_nuts(ou_path):
    paths = {"cold": ou_path(3000, q=1), "hot": ou_path(3000, q=4, seed=1)}
    with pm.Model() as built:
        gamma = pm.Uniform("gamma", 0, 3)
        for (name, x), q in zip(paths.items(), (1, 4), strict=True):
            bl.Langevin(name, OU, {"gamma": gamma, "Q": q}, bl.TimeSeries(x, dt=0.01))
        posterior = pm.sample(
            400, tune=100, chains=2, cores=1, nuts_sampler="pymc", random_seed=1, quiet=True
        )
        few = pm.compute_log_likelihood(posterior.isel(draw=[6, 7]), progressbar=False)
    grid = np.linspace(0.01, 3, 600)[:, None]
    total = well_terms(paths["cold"], -grid, 0, 1, 0) + well_terms(paths["hot"], -grid, 0, 4, 0)
    weights = special.softmax(total.sum(axis=1))
    mean = weights @ grid[:, 0]
    sd = np.sqrt(weights @ (grid[:, 0] - mean) ** 2)
    draws = posterior.posterior["gamma"]
    assert (draws.mean().item(), draws.std().item()) == pytest.approx((mean, sd), abs=0.2 * sd)
    expected = well_terms(paths["hot"], -draws[1, 7].item(), 0, 4, 0)
    np.testing.assert_allclose(few.log_likelihood["hot"].sel(chain=1, draw=7), expected)
    assert "hot ~ Langevin(gamma, 4)" in built.str_repr()
    assert "gamma --> hot" in pm.model_to_mermaid(built)


@pytest.mark.slow
def test_the_evidence_from_smc_agrees_with_quadrature(ou_fit):
    with pm.Model():
        values = {"gamma": pm.LogNormal("gamma", 0, 0.5), "Q": pm.LogNormal("Q", 0, 0.5)}
        bl.Langevin("path", OU, values, ou_fit.data, "exact")
        trace = pm.sample_smc(
            600,
            chains=1,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    gamma, q = np.meshgrid(np.linspace(0.05, 3, 120), np.linspace(0.4, 2, 120), indexing="ij")
    log = exact_terms(ou_fit.data.x, 0.2, gamma[..., None], q[..., None]).sum(axis=-1)
    log += stats.lognorm.logpdf(gamma, 0.5) + stats.lognorm.logpdf(q, 0.5)
    expected = special.logsumexp(log) + np.log(2.95 / 119 * 1.6 / 119)
    stages = np.hstack(trace.sample_stats["log_marginal_likelihood"].values.ravel()).astype(float)
    assert stages[np.isfinite(stages)][-1] == pytest.approx(expected, abs=0.25)


def test_predicted_paths_follow_each_trajectorys_parameters_from_its_start(ou_path):
    data = bl.TimeSeries.from_trajectories([ou_path(40, 0.2) + 5, ou_path(30, 0.2, seed=1)], dt=0.2)
    with pm.Model() as built:
        values = {"gamma": 0.5, "Q": pm.LogNormal("Q", np.log([1, 9]), 1e-6)}
        bl.Langevin("path", OU, values, data, "exact")
        prior = pm.sample_prior_predictive(400, random_seed=1)
        again = pm.sample_posterior_predictive(
            prior.prior.to_dataset(), random_seed=2, progressbar=False
        )
    np.testing.assert_array_equal(prior.observed_data["path"][:39], ou_path(40, 0.2)[1:] + 5)
    for tree in (prior.prior_predictive, again.posterior_predictive):
        paths = tree["path"].values[0]
        assert paths[:, 9].mean() == pytest.approx(data.x[0] * np.exp(-1), abs=0.25)
        assert paths[:, [38, 67]].var(axis=0) == pytest.approx([2, 18], rel=0.25)
    assert np.isnan(pm.draw(pm.do(built, {"Q": [-1.0, 1.0]})["path"])[:39]).all()


@pytest.mark.parametrize("noise", [None, 0.4])
def test_one_step_draws_give_the_readings_uniform_ranks(noise):
    model = bl.Model("-gamma*x", "Q*(1 + x^2)" if noise is None else "Q", measurement_noise=noise)
    truth = {"gamma": 2, "Q": 0.5}
    data = bl.simulate(model, truth, 600, 0.05, seed=1)
    with pm.Model():
        path = bl.Langevin("path", model, truth, data, one_step=True)
    drawn = pm.draw(path, 100, random_seed=1)
    ranks = (drawn < data.x[1:]).mean(axis=0)
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < 0.12


def test_priors_may_settle_what_the_data_cannot(ou_fit):
    density = density_of(variable_of(bl.Model("-a*b*x", "Q"), ou_fit.data, "exact"))
    expected = exact_terms(ou_fit.data.x, 0.2, 1.5, 1).sum()
    assert density(a=3, b=0.5, Q=1)[0] == pytest.approx(expected)


def test_the_models_bounds_hold_and_a_compiled_density_can_be_pickled(ou_fit):
    model = bl.Model("-gamma*x", "Q", bounds={"gamma": (0, 2)})
    logp = pickle.loads(pickle.dumps(variable_of(model, ou_fit.data, "exact").compile_logp()))
    assert np.isfinite([logp({"gamma": g, "Q": 1.0}) for g in (1.9, 2.1)]).tolist() == [True, False]


def test_graphviz_draws_the_variable(ou_fit):
    pytest.importorskip("graphviz")
    with pm.Model():
        bl.Langevin("path", OU, {"gamma": pm.Normal("gamma"), "Q": 1}, ou_fit.data, "exact")
        source = pm.model_to_graphviz().source
    assert "Langevin" in source
    assert "gamma -> path" in source


def test_a_bias_and_unused_priors_are_warned_of(ou_fit):
    values = {"gamma": 1, "Q": 1}
    with pm.Model(), pytest.warns(bl.LangevinWarning, match="too coarse"):
        bl.Langevin("path", OU, values, ou_fit.data)
    model = bl.Model("-gamma*x", "Q", priors={"Q": "HalfNormal(1)"})
    with pm.Model(), pytest.warns(bl.LangevinWarning, match="priors for Q have no part"):
        bl.Langevin("path", model, values, ou_fit.data, "exact")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"gamma": 1}, "No value for Q"),
        ({"gamma": 1, "Q": 1, "gama": 1}, "Did you mean 'gamma'"),
        ({"gamma": [1, 2], "Q": 1}, r"shape \(2,\), and the series has 1 trajectory"),
        ({"gamma": "one", "Q": 1}, "must be a tensor or a number"),
        ({"gamma": np.nan, "Q": 1}, "must be finite"),
        ([1, 1], "must be a dict"),
    ],
)
def test_bad_parameters_are_refused(values, message, ou_fit):
    with pm.Model(), pytest.raises(bl.InputError, match=message):
        bl.Langevin("path", OU, values, ou_fit.data)


def test_other_values_and_a_missing_context_are_refused(ou_fit):
    with pytest.raises(bl.InputError, match=r"with pm\.Model"):
        bl.Langevin("path", OU, {"gamma": 1, "Q": 1}, ou_fit.data)
    with pytest.raises(bl.InputError, match="no density for other values"):
        pm.logp(variable_of(OU, ou_fit.data, "exact")["path"], np.zeros(299))
