import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl


def test_models_are_ranked_and_nested_ones_tested(reference_series, fit_anyway):
    models = {name: bl.Model.load(name) for name in ("ou", "kleinhans", "vasicek", "double-well")}
    models["cubic"] = bl.Model("-c*x^3 + d*sin(x)", "Q")
    fits = {name: fit_anyway(model, reference_series) for name, model in models.items()}
    table = bl.compare_models(fits)
    assert table["aic"].is_monotonic_increasing
    assert table.loc["ou", "aic"] == pytest.approx(4 - 2 * fits["ou"].log_likelihood)
    assert table.loc["ou", "bic"] == pytest.approx(
        2 * np.log(reference_series.n_transitions) - 2 * fits["ou"].log_likelihood
    )
    assert table["nested"].dropna().to_dict() == {
        "vasicek": "ou",
        "double-well": "ou",
        "kleinhans": "double-well",
    }
    gain = fits["kleinhans"].log_likelihood - fits["double-well"].log_likelihood
    assert table.loc["kleinhans", "p_value"] == pytest.approx(stats.chi2.sf(2 * gain, 2))


def test_a_special_value_of_an_exponent_is_nested(euler_path):
    data = bl.TimeSeries(euler_path(lambda x: 2 - x, lambda x: 0.3 * x, 2, 1500), dt=0.01)
    table = bl.compare_models({name: bl.fit(bl.Model.load(name), data) for name in ("cir", "ckls")})
    assert list(table.index) == ["ckls", "cir"]
    assert (table["nested"].iloc[0], table["p_value"].iloc[0] < 0.01) == ("cir", True)


def test_fits_to_different_data_are_refused(ou_fit):
    x, model = ou_fit.data.x, bl.Model.load("ou")
    changed = np.where(np.arange(len(x)) == 5, x + 1e-3, x)
    for other in (
        bl.TimeSeries(changed, dt=0.2),
        bl.TimeSeries(x, dt=0.1),
        bl.TimeSeries(x[1:], dt=0.2),
    ):
        with pytest.raises(bl.InputError, match="different data"):
            bl.compare_models({"a": ou_fit, "b": bl.fit(model, other, "exact")})
    same = bl.fit(model, bl.TimeSeries(x.copy(), dt=0.2), "exact")
    assert len(bl.compare_models({"a": ou_fit, "b": same})) == 2


def test_the_pointwise_likelihood_is_the_normal_density_and_loo_is_near_aic(ou_fit, ou_posterior):
    pointwise = bl.add_log_likelihood(ou_fit, ou_posterior).log_likelihood["step"]
    gamma, q = (ou_posterior.posterior[name][2, 7].item() for name in ("gamma", "Q"))
    x, decay = ou_fit.data.x, np.exp(-0.2 * gamma)
    expected = stats.norm.logpdf(x[1:], decay * x[:-1], np.sqrt(q / gamma * (1 - decay**2)))
    np.testing.assert_allclose(pointwise[2, 7], expected)
    assert "log_likelihood" not in ou_posterior.children
    row = bl.compare_models({"ou": ou_fit}, {"ou": ou_posterior}).loc["ou"]
    assert row.elpd_loo == pytest.approx(-row.aic / 2, abs=0.5)
    with pytest.raises(bl.InputError, match="limit"):
        bl.add_log_likelihood(ou_fit, ou_posterior, max_bytes=10**6)


@pytest.mark.parametrize("likelihood", ["small-tau", "binned"])
def test_pointwise_terms_add_up_to_the_likelihood(likelihood, reference_series):
    fit = bl.fit(bl.Model.load("kleinhans"), reference_series, likelihood)
    draws = az.from_dict({"posterior": {k: np.full((1, 2), v) for k, v in fit.estimates.items()}})
    total = bl.add_log_likelihood(fit, draws).log_likelihood["step"][0, 0].sum().item()
    assert total == pytest.approx(fit.log_likelihood, abs=1e-3)


def test_predicted_paths_resemble_the_data_and_suit_arviz(ou_fit, ou_posterior):
    tree = bl.add_predictions(ou_fit, ou_posterior, paths=200, seed=1)
    assert tree.posterior_predictive["x"].shape == (1, 200, 300)
    assert (tree.posterior_predictive["x"][..., 0] == ou_fit.data.x[0]).all()
    assert tree.posterior_predictive["dx"].std().item() == pytest.approx(
        np.diff(ou_fit.data.x).std(), rel=0.03
    )
    figure = az.plot_ppc_dist(tree, backend="matplotlib").viz["figure"].item()
    assert len(figure.axes) == 2
    plt.close(figure)
