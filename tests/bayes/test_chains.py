import signal
import threading
import time

import pytest

import bayes_langevin as bl
from bayes_langevin.bayes import chains


def press_ctrl_c_while_sampling(monkeypatch):
    nutpie = chains._import_nutpie()
    real = nutpie.sample

    def sample(*args, **kwargs):
        sampler = real(*args, **kwargs)
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        return sampler

    monkeypatch.setattr(nutpie, "sample", sample)


@pytest.mark.parametrize("progressbar", [False, True])
@pytest.mark.parametrize("likelihood", ["exact", "fokker-planck"])
def test_ctrl_c_stops_the_chains_and_returns_nothing(likelihood, progressbar, ou_fit, monkeypatch):
    fit = bl.fit(ou_fit.model, ou_fit.data, likelihood)
    press_ctrl_c_while_sampling(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        bl.sample(fit, 100_000, progressbar=progressbar)
    before = time.process_time()
    time.sleep(0.2)
    assert time.process_time() - before < 0.1  # no chain is left running


@pytest.mark.parametrize("asked", [{"draws": 10**12}, {"tune": 10**12}, {"draws": 1e30}])
def test_more_draws_than_memory_holds_are_refused(asked, ou_fit):
    with pytest.raises(bl.InputError, match=r"GB of memory.*fewer draws"):
        bl.sample(ou_fit, **asked)


def test_the_posterior_is_the_same_if_nutpie_changes_its_compiled_model(
    ou_fit, ou_posterior, monkeypatch
):
    monkeypatch.delattr("nutpie.compile_pymc.CompiledPyMCModel")
    drawn = bl.sample(ou_fit, 500, 2, seed=1, progressbar=False).posterior
    for name, error in ou_fit.std_errors.items():
        assert abs(drawn[name].mean() - ou_posterior.posterior[name].mean()) < 0.25 * error
