import itertools

import numpy as np
import pytest
from scipy import stats

import bayes_langevin as bl
from bayes_langevin.data.series import recording_of
from bayes_langevin.discovery.candidates import make_library
from bayes_langevin.discovery.library import FAMILYWISE_ERROR
from bayes_langevin.discovery.search import search
from bayes_langevin.discovery.subsets import Regression, ranked_subsets


def library_of(data, drift=None, diffusion=None):
    recording = recording_of(data)
    return make_library(recording, recording.transitions().x, drift, diffusion, ())


def ranking_of(data, drift=None, diffusion=None):
    return search(library_of(data, drift, diffusion), recording_of(data))


def test_the_penalties_share_out_the_familywise_error(reference_series):
    penalties = np.concatenate(library_of(reference_series).penalties)
    assert stats.chi2(1).sf(2 * penalties).sum() == pytest.approx(FAMILYWISE_ERROR)


def test_the_search_finds_the_subset_that_trying_all_would(reference_series):
    library, random = library_of(reference_series), np.random.default_rng(0)
    subsets = [s for size in range(7) for s in itertools.combinations(range(6), size)]
    for _ in range(30):
        design = np.vander(random.normal(1, 1, 40), 6, increasing=True)
        target = design @ (random.normal(0, 1, 6) * (random.random(6) < 0.4)) + random.normal(
            size=40
        )

        def score(subset, design=design, target=target):
            fitted = design[:, subset] @ np.linalg.lstsq(design[:, subset], target)[0]
            return ((target - fitted) ** 2).sum() / 2 + library.penalty(0, subset)

        found = ranked_subsets(library, 0, Regression(design, target), ())
        assert next(iter(found.values())) == pytest.approx(min(map(score, subsets)))


def test_the_sums_are_unbiased_where_a_step_is_one_relaxation_time(ou_path):
    ranking = ranking_of(bl.TimeSeries(ou_path(400_000, dt=1), dt=1), ["x"], ["1"])
    drift, diffusion = (fit.coefficients((0,))[0] for fit in ranking.regressions)
    # The errors are 0.004. The plain trapezoid would be 0.08 off, and small-τ 0.4.
    assert (drift, diffusion) == pytest.approx((-1, 1), abs=0.015)


@pytest.mark.filterwarnings("ignore:Quote no interval")  # one model lacks the drift on purpose
def test_at_a_fine_step_a_difference_in_score_is_one_in_log_likelihood(euler_path, fit_anyway):
    x = euler_path(lambda x: -x, lambda x: 1, 0.0, 20_000, dt=0.005)
    data = bl.TimeSeries(x, dt=0.005)
    ranking, gains = ranking_of(data), []
    for choice in (((), (0,)), ((1,), (0,))):
        fit = fit_anyway(bl.Model("a*x" if choice[0] else "0", "q"), data)
        gains.append([ranking.score(choice) + ranking.penalty(choice), fit.log_likelihood])
    in_score, in_likelihood = np.diff(gains, axis=0)[0]
    assert 0.8 < in_score / in_likelihood < 1.05  # robust errors are never the smaller


@pytest.mark.parametrize("kind", ["gaussian", "jumps", "bursts"])
def test_at_most_one_series_in_ten_gets_a_false_term(kicked_path, kind):
    series = (bl.TimeSeries(kicked_path(kind, 5000, 0.02, seed), dt=0.02) for seed in range(30))
    choices = [ranking_of(data).best for data in series]
    assert sum(choice != ((1,), (0,)) for choice in choices) <= 3
