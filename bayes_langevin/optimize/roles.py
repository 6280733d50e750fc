"""How each parameter enters the equation, which decides how it is searched for."""

from dataclasses import dataclass
from functools import lru_cache

from bayes_langevin.model.equation import Equation
from bayes_langevin.model.terms import Term
from bayes_langevin.optimize.waves import waves_of


@dataclass(frozen=True)
class Roles:
    """Parameters by their index.

    D1 is linear in those of `drift`, all at once, and the noise as written (D2 or σ) in those of
    `noise`. Least squares give both. The `scanned` ones have to be tried value by value.
    """

    drift: list[int]
    noise: list[int]
    scanned: list[int]
    in_drift: set[int]
    noise_varies: bool


@lru_cache(maxsize=256)
def roles_of(equation: Equation, held: tuple[int, ...] = ()) -> Roles:
    """The `held` parameters have given values, and no role."""
    names, waves = equation.parameters, waves_of(equation)
    drift = list(equation.drift)
    diagonal = [term for i, j, term in equation.noise if i == j]

    def used(terms: list[Term]) -> list[int]:
        mentioned = {name for term in terms for name in term.names}
        return [i for i, name in enumerate(names) if name in mentioned and i not in held]

    def linear(terms: list[Term], others: list[Term]) -> list[int]:
        shared = used(others)
        own = [i for i in used(terms) if i not in shared]
        if equation.degree(terms, [names[i] for i in own]) == 1:
            return own
        chosen: list[int] = []
        # A wave can be tuned only if its amplitude is solved for, so that comes first.
        for i in dict.fromkeys([*(i for i in waves.amplitudes if i in own), *own]):
            if equation.degree(terms, [names[j] for j in (*chosen, i)]) == 1:
                chosen.append(i)
        return chosen

    of_drift = linear(drift, diagonal)
    of_noise = linear(diagonal, drift)
    scanned = [i for i in used(drift + diagonal) if i not in of_drift + of_noise]
    scanned = list(dict.fromkeys([*(i for i in waves.parameters if i in scanned), *scanned]))
    noise_varies = equation.degree(diagonal, [*equation.variables, *equation.outside]) > 0
    return Roles(of_drift, of_noise, scanned, set(used(drift)), noise_varies)
