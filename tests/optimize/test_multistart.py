import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.data.sums.compression import sketch
from bayes_langevin.estimation.fit import result_of
from bayes_langevin.likelihoods.base import InitialValues
from bayes_langevin.likelihoods.small_tau import SmallTau
from bayes_langevin.optimize.search import find_maximum


class Roots(InitialValues):
    def candidates(self):
        named = [{"a": 0.9, "b": -1.1, "c": 0.1, "D": 0.4}, {"a": -1.1, "b": 0.9, "c": 0.1, "D": 1}]
        return [self.problem.model.vector(values) for values in named]


class WithItsOwn(SmallTau):
    def initial_values(self, problem):
        return Roots(problem, sketch(problem.data, False))


def test_a_likelihood_need_only_list_its_candidates_and_a_relabelling_is_no_rival(fit_silently):
    model = bl.Model("-(x - a)*(x - b)*(x - c)", "D")
    data = bl.simulate(model, {"a": 1, "b": -1, "c": 0, "D": 0.5}, 5000, 0.02, seed=0)
    usual = result_of(fit_silently(model, data))
    maximum, _, findings = find_maximum(usual.model, usual.objective.data, WithItsOwn(), None)
    assert maximum.value == pytest.approx(usual.maximum.value, abs=1e-3)
    assert np.sort(maximum.theta) == pytest.approx(np.sort(usual.maximum.theta), abs=1e-3)
    assert maximum.theta[:2] == pytest.approx([1, -1], abs=0.3)
    assert (maximum.rivals, findings) == ((), [])
