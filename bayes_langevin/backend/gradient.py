"""A scalar graph and its reverse-mode gradient as one program, which the loops in `sweep` run.

A log-likelihood has three parts: code before the sum over the data, code for each row, and code
after the sum. Each row's term is differentiated within the same pass, so no tape is stored.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_langevin._types import Array, Tensor
from bayes_langevin.backend import sweep
from bayes_langevin.backend.autodiff import add_adjoint, pull_back
from bayes_langevin.backend.machine import Op
from bayes_langevin.backend.program import Writer
from bayes_langevin.backend.sweep import Plan
from bayes_langevin.backend.unroll import Call, RowSum, Unrolled

type Table = list[tuple[int, ...]]


@dataclass(frozen=True)
class GradientProgram:
    """Call it at a point for the value and the gradient. Threads can share it.

    Without an `outside` function, which fills in an adjoint's registers, `plan` needs no Python.
    """

    plan: Plan
    outside: Callable[[Array], None] | None

    def __call__(self, point: Array) -> tuple[float, Array]:
        plan = self.plan
        registers = plan.registers.copy()
        registers[: len(point)] = point
        if self.outside is None:
            sweep.run_plan(plan, registers)
        else:
            sweep.run_code(plan.before, registers)
            self.outside(registers)
            sweep.run_code(plan.after, registers)
        results = registers[plan.results]
        return float(results[0]), results[1:]


def with_gradient(point: Tensor, scalar: Tensor, data: Mapping[Tensor, Array]) -> GradientProgram:
    """For a vector `point` of known length. Raises `UnsupportedError` if the machine cannot."""
    unrolled = Unrolled(point, scalar, data)
    writer, over_data = unrolled.writer, unrolled.sum
    size = point.type.shape[0]
    variable = writer.following(range(size))

    # The sum over the data comes with its own derivatives, by each register that it reads.
    rows = _Rows(writer, unrolled.columns)
    outside = None
    partials: list[tuple[int, int]] = []
    if isinstance(over_data, RowSum):
        partials = rows.differentiate(over_data, variable)
    elif isinstance(over_data, Call):
        outside, partials = _outside_call(writer, over_data)
    read = [source for source, _ in partials]

    adjoints = {unrolled.result: writer.constant(1.0)}
    after_sum = writer.following([over_data.total] if over_data else [])
    forward = writer.needed_for([unrolled.result, *read])
    pull_back(writer, [target for target in forward if target in after_sum], adjoints)
    if over_data is not None:
        by_sum = adjoints.get(over_data.total, writer.nothing)
        for source, partial in partials:
            add_adjoint(writer, adjoints, source, writer.write(Op.MUL, by_sum, partial))
    pull_back(writer, [target for target in forward if target not in after_sum], adjoints)
    results = [unrolled.result, *(adjoints.get(i, writer.nothing) for i in range(size))]

    row_code, spread, totals = rows.tables()
    before = writer.needed_for([*read, *(register for register, _ in spread)])
    after = sorted(set(writer.needed_for(results)).difference(before))
    plan = Plan(
        registers=np.array(writer.values),
        columns=np.array(list(unrolled.columns.values()), float).reshape(
            len(unrolled.columns), unrolled.n_rows
        ),
        before=writer.code(before),
        spread=np.array(spread, np.uint32).reshape(-1, 2),
        rows=np.array(row_code, np.uint32).reshape(-1, 5),
        totals=np.array(totals, np.uint32).reshape(-1, 2),
        after=writer.code(after),
        results=np.array(results, np.uint32),
    )
    return GradientProgram(plan, outside)


def _outside_call(
    writer: Writer, call: Call
) -> tuple[Callable[[Array], None], list[tuple[int, int]]]:
    """The function that runs an adjoint, and (source, derivative by it) for all its arguments."""
    sources = [source for argument in call.arguments for source in argument.ravel().tolist()]
    partials = [writer.register() for _ in sources]
    ends = np.cumsum([argument.size for argument in call.arguments])
    places = np.split(np.array(partials), ends[:-1])
    data = [np.asarray(array) for array in call.data]

    def outside(registers: Array) -> None:
        arguments = [np.asarray(registers[argument]) for argument in call.arguments]
        with np.errstate(all="ignore"):
            registers[call.total], *gradients = call.adjoint.function(True, *arguments, *data)
        for place, gradient in zip(places, gradients, strict=True):
            registers[place] = np.ravel(gradient)

    return outside, list(zip(sources, partials, strict=True))


class _Rows:
    """The instructions that differ from row to row, and the sums that they lead to."""

    def __init__(self, writer: Writer, columns: Mapping[int, Array]) -> None:
        self._writer = writer
        self._columns = list(columns)
        self._sums: list[RowSum] = []

    def differentiate(self, summed: RowSum, variable: set[int]) -> list[tuple[int, int]]:
        """(source, derivative of the sum by it) for each variable register that all rows share."""
        writer = self._writer
        by_row = writer.following(self._columns)
        adjoints = {summed.term: writer.constant(1.0)}
        pull_back(writer, [t for t in writer.needed_for([summed.term]) if t in by_row], adjoints)
        shared = [source for source in adjoints if source in variable and source not in by_row]
        value, *parts = self._factored([summed.term, *(adjoints[source] for source in shared)])
        self._sums = [RowSum(summed.total, writer.write(Op.MUL, *value))]
        partials = []
        for source, (factor, term) in zip(shared, parts, strict=True):
            self._sums.append(RowSum(writer.register(), term))
            partials.append((source, writer.write(Op.MUL, factor, self._sums[-1].total)))
        return partials

    def _factored(self, terms: list[int]) -> list[tuple[int, int]]:
        """Each term as a factor that all rows share, times the rest.

        This hoists the loop-invariant factors of a product out of the sum over rows.
        """
        writer = self._writer
        one = writer.constant(1.0)
        by_row = writer.following(self._columns)
        parts = {column: (one, column) for column in self._columns}
        for target in [target for target in writer.needed_for(terms) if target in by_row]:
            operation, sources = writer.instructions[target]
            pairs = [parts.get(source, (source, one)) for source in sources]
            factors, rests = zip(*pairs, strict=True)
            if operation in (Op.MUL, Op.TRUE_DIV):
                parts[target] = writer.write(operation, *factors), writer.write(operation, *rests)
            elif operation == Op.NEG:
                parts[target] = writer.write(operation, *factors), rests[0]
            else:
                whole = [writer.write(Op.MUL, *pair) for pair in pairs]
                parts[target] = one, writer.write(operation, *whole)
        return [parts.get(term, (term, one)) for term in terms]

    def tables(self) -> tuple[Table, Table, Table]:
        """`rows`, `spread` and `totals` of the plan."""
        writer = self._writer
        by_row = writer.following(self._columns)
        terms = [summed.term for summed in self._sums]
        added_to: dict[int, list[int]] = {term: [] for term in terms}
        for summed in self._sums:
            added_to[summed.term].append(summed.total)

        # A term is added to its sums as soon as it is known, so that its slot is soon free.
        steps: list[tuple[Op, int, Sequence[int]]] = []
        targets = [target for target in writer.needed_for(terms) if target in by_row]
        for term in [*sorted(set(terms).difference(targets)), *targets]:
            if term in by_row and term in writer.instructions:
                operation, sources = writer.instructions[term]
                steps.append((operation, term, sources))
            steps += [(Op.ADD, total, (total, term)) for total in added_to.get(term, [])]

        totals = [summed.total for summed in self._sums]
        read = {source for _, _, sources in steps for source in sources}
        shared = sorted(read.difference(by_row, totals))
        slots = {register: i for i, register in enumerate([*self._columns, *totals, *shared])}
        spread: Table = [(register, slots[register]) for register in shared]
        return allocate_slots(steps, slots), spread, [(total, slots[total]) for total in totals]


def allocate_slots(steps: list[tuple[Op, int, Sequence[int]]], kept: Mapping[int, int]) -> Table:
    """Register allocation by a linear scan: the code on as few slots as will do beside those
    `kept`, so that they stay in the cache. A slot is free again after its last reader."""
    slots = dict(kept)
    n_slots = max(kept.values(), default=-1) + 1
    free: list[int] = []
    last_read = {source: i for i, (_, _, sources) in enumerate(steps) for source in sources}
    code: Table = []
    for i, (operation, target, sources) in enumerate(steps):
        if target not in slots:
            if not free:
                free.append(n_slots)
                n_slots += 1
            slots[target] = free.pop()
        code.append((operation, slots[target], *(slots[source] for source in sources), 0, 0)[:5])
        free += [slots[s] for s in dict.fromkeys(sources) if last_read[s] == i and s not in kept]
    return code
