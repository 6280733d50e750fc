import numpy as np
import pytest

from bayes_langevin.likelihoods.refinement import refine


def trapezoid(cells):
    """∫ x² dx from 0 to 1, which is too large by 1/(6 cells²)."""
    x = np.linspace(0, 1, cells + 1)
    return np.array([np.trapezoid(x * x, x)])


def change(coarse, fine):
    return np.abs(fine - coarse).max()


def test_the_coarsest_level_that_agrees_is_kept_and_no_later_one_is_built():
    levels = iter([2, 4, 8, 16, 32, 64])
    found = refine(1, levels, trapezoid, change, 1e-3)
    assert found == (16, 32, pytest.approx(1 / (8 * 16**2)))
    assert list(levels) == [64]


def test_without_agreement_the_finest_level_is_kept_unconfirmed():
    assert refine(1, [2, 4], trapezoid, change, 1e-3) == (4, None, pytest.approx(1 / 32))
    assert refine(1, [], trapezoid, change, 1e-3) == (1, None, None)


@pytest.mark.parametrize(("skip", "kept"), [(True, 2), (False, 4)])
def test_an_invalid_level_confirms_nothing(skip, kept):
    def values(cells):
        return trapezoid(cells) * (np.nan if cells == 4 else 1)

    assert refine(1, [2, 4], values, change, 1e-3, skip_invalid=skip) == (kept, None, np.inf)
