import sys
from types import SimpleNamespace

import pytest

import bayes_langevin as bl
from bayes_langevin import progress
from bayes_langevin.progress import OverBudget, announce, budget, showing_progress, spend, work_left


def test_work_counts_against_every_budget_around_it():
    with budget(10) as outer, budget(6) as inner:
        spend(4)
        assert (outer.left, inner.left, work_left()) == (6, 2, 2)
    assert work_left() == float("inf")


def test_only_the_budget_that_ran_out_ends_the_work():
    with pytest.raises(OverBudget), budget(10):
        for _ in range(3):
            try:
                with budget(100):
                    spend(6)
            except bl.FitError:
                pytest.fail("A handler within the budget caught its end.")


def test_a_budget_that_is_not_strict_only_counts():
    with budget(1, is_strict=False) as work:
        spend(3)
    assert work.left == -2


def test_a_notebook_gets_one_output_that_is_rewritten_and_then_cleared(monkeypatch):
    shown = []

    def display(bundle, **options):
        shown.append(("new", bundle["text/plain"]))
        return SimpleNamespace(update=lambda bundle, raw: shown.append(("", bundle["text/plain"])))

    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)
    with showing_progress():
        announce("first")
        announce("second")
    assert [(how, text.split(" (")[0]) for how, text in shown] == [
        ("new", "first"),
        ("", "second"),
        ("", ""),
    ]
