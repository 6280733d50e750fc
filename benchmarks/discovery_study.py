"""How often `discover` finds the exact terms, beside StochasticForceInference's PASTIS.

    python benchmarks/discovery_study.py [series] [part of a name ...]

Both get the same series and the same polynomials. `speed.py` runs `searches`.
"""

import functools
import re
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass

import numpy as np
from common import Rows, ou_path, print_head, print_row, row, timed
from scipy.signal import lfilter

import bayes_langevin as bl

SERIES = 50
LEVELS = (0.05, 0.001)  # of PASTIS: its default, and a stricter one
DEGREES = {1: (5, 4), 2: (3, 3), 3: (3, 2)}  # ours by default, of drift and diffusion

type Terms = set[tuple[str, str]]
"""Pairs of an entry and a term, such as ("D1[y]", "x*z")."""


@dataclass(frozen=True)
class System:
    """`fine` and `coarse` are a step and a number of points."""

    name: str
    drift: dict[str, str]
    diffusion: dict[str, str]
    terms: str
    start: float | list[float]
    fine: tuple[float, int] = (0.01, 20_000)
    coarse: tuple[float, int] = (0.5, 10_000)

    def series(self, step: float, n: int, seed: int) -> np.ndarray:
        domain = (0, None) if self.diffusion == {"x": "0.15*x^2"} else None
        model = bl.Model(self.drift, self.diffusion, domain=domain)
        return bl.simulate(model, {}, n, step, seed, x0=self.start).x.reshape(n, -1)


SYSTEMS = [
    System("Ornstein-Uhlenbeck", {"x": "-x"}, {"x": "1"}, "D1: x; D2: 1", 0),
    System("double well", {"x": "x - x^3"}, {"x": "0.3"}, "D1: x, x^3; D2: 1", 1),
    System(
        "double well, multiplicative noise",
        {"x": "x - x^3"},
        {"x": "0.3 + 0.2*x^2"},
        "D1: x, x^3; D2: 1, x^2",
        1,
        coarse=(0.3, 10_000),
    ),
    System("logistic growth", {"x": "x - x^2"}, {"x": "0.15*x^2"}, "D1: x, x^2; D2: x^2", 1),
    System(
        "van der Pol",
        {"x": "y", "y": "(1 - x^2)*y - x"},
        {"x": "0.2", "y": "0.2"},
        "D1[x]: y; D1[y]: x, y, x^2*y; D2[x]: 1; D2[y]: 1",
        [1, 0],
        fine=(0.01, 5000),
        coarse=(0.25, 500),
    ),
    System(
        "Lorenz",
        {"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"},
        {"x": "2", "y": "2", "z": "2"},
        "D1[x]: x, y; D1[y]: x, y, x*z; D1[z]: z, x*y; D2[x]: 1; D2[y]: 1; D2[z]: 1",
        [1, 1, 25],
        fine=(0.002, 5000),
        coarse=(0.04, 500),
    ),
]


def terms_of(description: str) -> Terms:
    entries = (part.split(": ") for part in description.split("; "))
    return {(entry, term) for entry, terms in entries for term in terms.split(", ") if term != "0"}


def of_drift(terms: Terms) -> Terms:
    return {pair for pair in terms if pair[0].startswith("D1")}


def ours(x: np.ndarray, dt: float) -> Terms:
    with warnings.catch_warnings(action="ignore", category=bl.LangevinWarning):
        try:
            return terms_of(next(iter(bl.discover(bl.TimeSeries(x, dt=dt)))))
        except (bl.FitError, bl.InputError):
            return set()


@functools.cache
def _basis(degree: int, d: int, rank: str) -> object:
    """In double precision, which is not the default of JAX."""
    import jax
    from SFI.bases import monomials_up_to

    jax.config.update("jax_enable_x64", True)
    return monomials_up_to(degree, dim=d, rank=rank)


def _drift_search(x: np.ndarray, dt: float) -> tuple[object, object]:
    """With its linear estimator, set for readings without noise."""
    from SFI import OverdampedLangevinInference, TrajectoryCollection

    basis = _basis(DEGREES[x.shape[1]][0], x.shape[1], "vector")
    inference = OverdampedLangevinInference(TrajectoryCollection.from_arrays(X=x, dt=dt))
    inference.compute_diffusion_constant()
    with warnings.catch_warnings(action="ignore"):  # of the condition of cubics on Lorenz's data
        inference.infer_force_linear(basis, preset="clean")
    return inference, inference.sparsify_force(criterion="PASTIS")


def pastis(x: np.ndarray, dt: float) -> list[Terms]:
    """The terms of the drift at each level."""
    d = x.shape[1]
    labels, front = _basis(DEGREES[d][0], d, "vector").labels, _drift_search(x, dt)[1]

    def in_our_words(label: str) -> tuple[str, str]:
        term, _, component = label.rpartition("·e")
        term = re.sub(r"x(\d)", lambda found: "xyz"[int(found[1])], term.strip("()"))
        return "D1" + f"[{'xyz'[int(component)]}]" * (d > 1), term.replace("·", "*")

    chosen = (front.select_by_ic("PASTIS", p_param=level)[1] for level in LEVELS)
    return [{in_our_words(labels[k]) for k in support} for support in chosen]


def recovery(systems: list[System], count: int) -> None:
    peer = [f"PASTIS, p = {level:g}" for level in LEVELS]
    print_head(["system", "step, points", "D1 and D2", "D1", *peer, "CPU s a series, both"])
    for system in systems:
        truth = terms_of(system.terms)
        for step, n in (system.fine, system.coarse):
            hits, seconds = np.zeros(2 + len(LEVELS), dtype=int), np.zeros(2)
            for seed in range(count):
                x, began = system.series(step, n, seed), time.process_time()
                found, between = ours(x, step), time.process_time()
                drifts = [of_drift(found), *pastis(x, step)]
                seconds += between - began, time.process_time() - between
                hits += [found == truth, *(terms == of_drift(truth) for terms in drifts)]
            times = "{:.1f}, {:.1f}".format(*seconds / count)
            print_row([system.name, f"{step:g}, {n:,}", *hits, times])


def disturbed_ou(kind: str, seed: int, n: int = 10_000, dt: float = 0.01) -> np.ndarray:
    random = np.random.default_rng(seed)
    kicks, decay = random.standard_normal(n), np.exp(-dt)
    if kind == "Student's t, 3 degrees":
        kicks = random.standard_t(3, n) / np.sqrt(3)
    elif kind == "jumps":  # in 1% of the steps, with half of the variance
        kicks = (kicks + (random.random(n) < 0.01) * random.normal(0, 10, n)) / np.sqrt(2)
    elif kind == "bursts":  # the log-variance is an AR(1): 0.95, s.d. 0.7
        level = lfilter([0.7 * np.sqrt(1 - 0.95**2)], [1, -0.95], random.standard_normal(n))
        kicks *= np.exp(level / 2 - 0.7**2 / 4)
    x = lfilter([np.sqrt(1 - decay**2)], [1, -decay], kicks)
    if kind == "measurement noise":  # as large as a step
        x += np.sqrt(2 * dt) * random.standard_normal(n)
    return x


def false_terms(count: int) -> None:
    truth = terms_of(SYSTEMS[0].terms)
    print_head(["noise", "a false term", "a true one missed"])
    for kind in ("Gaussian", "Student's t, 3 degrees", "jumps", "bursts", "measurement noise"):
        found = [ours(disturbed_ou(kind, seed), 0.01) for seed in range(count)]
        print_row([kind, sum(bool(f - truth) for f in found), sum(bool(truth - f) for f in found)])


def searches() -> Rows:
    """Both find the terms of the drift and the diffusion; ours also fits its shortlist."""

    def theirs(x: np.ndarray, dt: float) -> int:
        inference, _ = _drift_search(x, dt)
        inference.infer_diffusion_linear(_basis(DEGREES[1][1], 1, "symmetric_matrix"))
        inference.sparsify_diffusion(criterion="PASTIS")
        return len(inference.force_support) + len(inference.diffusion_support)

    n, well = 10**6, SYSTEMS[1]
    for name, dt, x in (
        ("OU", 0.01, ou_path(n)[:, None]),
        ("a double well", 0.0005, well.series(0.0005, n, 0)),
        ("a double well", 0.01, well.series(0.01, n, 0)),
    ):
        own, found = timed(functools.partial(ours, x, dt), 3)
        other, count = timed(functools.partial(theirs, x, dt), 3)
        work = f"`discover` on {name}, τ = {dt:g}, N = 10⁶"
        yield row(work, own, "PASTIS", other, f"{len(found)} and {count} terms")


def main(count: int, names: list[str]) -> None:
    import jax

    with tempfile.TemporaryDirectory() as cache:  # PASTIS compiles the same code for each series
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        recovery([s for s in SYSTEMS if not names or any(n in s.name for n in names)], count)
    if not names or "noise" in names:
        false_terms(count)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else SERIES, sys.argv[2:])
