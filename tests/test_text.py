import contextlib
import io
import locale

import numpy as np
import pytest

import bayes_langevin as bl


def printed(thing, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(thing)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_everything_prints_readably_on_a_stream_without_greek(encoding, ou_path):
    model = bl.Model("-γ*x", sigma="Λ")
    data = bl.TimeSeries(ou_path(300, dt=1), dt=1, names=["Δ温"])
    with pytest.warns(bl.LangevinWarning) as warned:
        fit = bl.fit(model, data)
    with pytest.raises(bl.InputError) as refused:
        bl.simulate(model, {}, 10, 0.1)
    assert "-gamma*x" in printed(model, encoding)
    assert "-gamma*x" in printed(fit, encoding)
    assert "Delta\\u6e29" in printed(data, encoding)
    assert "No value for gamma, Lambda" in printed(refused.value, encoding)
    assert "too coarse" in printed(warned[0].message, encoding)
    assert "offset" in printed(bl.region(fit), encoding)


@pytest.mark.filterwarnings("ignore:These intervals may not hold")
def test_the_tables_of_a_model_in_latin_letters_need_no_greek(ou_path, fit_anyway):
    noisy = ou_path(2000, dt=1) + ou_path(2000, dt=9, seed=1) ** 3
    fit = fit_anyway(bl.Model.load("ou"), bl.TimeSeries(noisy, dt=1))
    assert "markov" in printed(bl.check(fit).to_string(), "cp1252")
    assert "profile" in printed(bl.compare_intervals(fit).to_string(), "cp1252")


def test_only_what_the_stream_lacks_is_spelled_out():
    model = bl.Model.load("ou")
    assert "(Itô), so D2 = σ²/2" in printed(model, "utf-8")
    assert "(Itô), so D2 = sigma²/2" in printed(model, "cp1252")
    assert "(Ito), so D2 = sigma^2/2" in printed(model, "ascii")


def test_a_model_can_be_printed_to_a_file_in_the_systems_code_page(monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda *_: "cp1252")
    assert b"sigma\xb2/2" in str(bl.Model.load("ou")).encode("cp1252")


def test_the_checks_name_a_greek_variable_readably(ou_path, fit_silently, monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda *_: "cp1252")
    model = bl.Model({"θ": "-k*θ", "ω": "-k*ω"}, {"θ": "Q", "ω": "Q"})
    x = np.column_stack([ou_path(2000, seed=1), ou_path(2000) + ou_path(2000, dt=9) ** 3])
    table = bl.check(fit_silently(model, bl.TimeSeries(x, dt=0.01)))
    assert "of omega" in printed(table.to_string(), "cp1252")
