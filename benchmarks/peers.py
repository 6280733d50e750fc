"""The paper's five-parameter model in other packages. Results are a1, a2, a3, q0, q2."""

import contextlib
import functools
import io
from typing import Any

import numpy as np


def kramersmoyal_bins(x: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Places, and D1 and D2 (2, bins)."""
    from kramersmoyal import km

    moments, [places] = km(x, bins=[100], powers=2)
    return places, moments[1:] / dt


def pymle_fit(x: np.ndarray, dt: float) -> np.ndarray:
    from pymle.core.Model import Model1D
    from pymle.core.TransitionDensity import EulerDensity
    from pymle.fit.AnalyticalMLE import AnalyticalMLE

    class Five(Model1D):
        def drift(self, x: np.ndarray, t: float) -> np.ndarray:
            a1, a2, a3, _, _ = self.params
            return x * (a1 + x * (a2 + x * a3))

        def diffusion(self, x: np.ndarray, t: float) -> np.ndarray:
            return np.sqrt(2 * np.maximum(self.params[3] + self.params[4] * x * x, 1e-12))

    bounds = [(-5, 5)] * 3 + [(0.01, 5), (-0.05, 5)]
    with contextlib.redirect_stdout(io.StringIO()):
        estimator = AnalyticalMLE(x, bounds, dt, EulerDensity(Five()))
        return estimator.estimate_params(np.array([-0.5, 0, 0, 0.5, 0.1])).params


def sfi_fit(x: np.ndarray, dt: float) -> np.ndarray:
    """The linear estimators of StochasticForceInference, with their errors."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection

    drift, diffusion = _sfi_bases()
    inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=x[:, None], dt=dt))
    inference.compute_diffusion_constant("MSD")
    inference.infer_force_linear(drift, M_mode="Ito", G_mode="rectangle")
    inference.compute_force_error()
    inference.infer_diffusion_linear(diffusion, M_mode="MSD")
    return np.append(inference.force_coefficients, inference.diffusion_coefficients)


@functools.cache
def _sfi_bases() -> tuple[Any, Any]:
    from SFI.bases import monomials_degree, monomials_up_to

    even = [monomials_degree(k, dim=1, rank="symmetric_matrix") for k in (0, 2)]
    return monomials_up_to(3, dim=1, include_constant=False, rank="vector"), even[0] & even[1]


def euler_maruyama(x: np.ndarray, dt: float) -> Any:
    """pm.EulerMaruyama, compiled for nutpie."""
    import nutpie
    import pymc as pm

    def equation(x: Any, a1: Any, a2: Any, a3: Any, q0: Any, q2: Any) -> tuple[Any, Any]:
        return x * (a1 + x * (a2 + x * a3)), pm.math.sqrt(2 * (q0 + q2 * x * x))

    with pm.Model() as model:
        bounds = {"a1": (-5, 5), "a2": (-5, 5), "a3": (-5, 5), "q0": (0.01, 5), "q2": (-0.04, 1)}
        parameters = [pm.Uniform(name, *ends) for name, ends in bounds.items()]
        pm.EulerMaruyama("x", dt, equation, parameters, init_dist=pm.Normal.dist(), observed=x)
    return nutpie.compile_pymc_model(model)
