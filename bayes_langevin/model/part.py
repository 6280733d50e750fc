"""What a model may have beside its drift and diffusion: jumps, regimes, inputs, a sensor, a start.

Each such part describes, typesets, saves and simulates itself. The printed model, the report and
saved results go through `Equation.parts`, and know none of them by name.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping

from bayes_langevin.formula import Call, Node
from bayes_langevin.model.terms import Term
from bayes_langevin.text import Fields

type Dimension = Mapping[tuple[str, str], float]
"""A unit, as powers of those of ("time", "t"), ("name", a variable) and ("read", a reading)."""


class Part(ABC):
    """It is immutable and compares by value, since equal equations share what was compiled."""

    @abstractmethod
    def arguments(self) -> dict[str, object]:
        """Those of `Model` that would make it again, as JSON and model files hold them."""

    @abstractmethod
    def fields(self, inputs: Collection[str]) -> Fields:
        """Its lines in the printed model, which has these inputs."""

    @abstractmethod
    def sentences(self) -> list[str]:
        """For the report's paragraph on the method."""

    def formulas(self) -> list[tuple[Term, Dimension]]:
        """Each of its formulas, with the unit that this must have."""
        return []

    def increments(self) -> list[str]:
        """To typeset: the processes whose differentials it adds to the equation of motion."""
        return []

    def statements(self) -> list[tuple[Node, Node]]:
        """To typeset: the left and the right side of each equation of its own."""
        return []


def normal(mean: Node, deviation: Term) -> Node:
    """N(mean, deviation²), for `Part.statements`."""
    return Call("N", (mean, Call("^", (deviation.as_written(), 2.0), 1)), 2)
