import numpy as np
import pytest

from bayes_langevin.backend.identifiability import Information, Unidentifiable

X = np.linspace(1, 2, 20)


def test_the_basis_is_a_root_of_the_covariance_whatever_the_units():
    design, units = np.vander(X, 3), np.array([1e-20, 1, 1e20])
    information = Information.of(design * units)
    information.require_identifiable(["a", "b", "c"], 1e-13)
    basis = information.basis() * units[:, None]
    np.testing.assert_allclose(basis @ basis.T, np.linalg.inv(design.T @ design), rtol=1e-8)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (np.column_stack([X, X**2, 1e9 * X]), "cannot tell a, c apart"),
        (np.column_stack([X, 0 * X, X**2]), "nothing about b:"),
        (np.vander(X[[0, -1]], 3), "cannot tell a, b, c apart"),
    ],
)
def test_only_the_parameters_at_fault_are_named(design, message):
    with pytest.raises(Unidentifiable, match=message):
        Information.of(design).require_identifiable(["a", "b", "c"], 1e-13)
