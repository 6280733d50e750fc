"""A recurrence (a scan), in which a state is carried through the rows of a table, and its adjoint.

One step is traced, and reverse-mode autodiff gives the step of the backward pass. `lanes` runs
both. The Kalman filter is such a recurrence.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.backend import lanes
from bayes_langevin.backend.autodiff import add_adjoint, pull_back
from bayes_langevin.backend.gradient import allocate_slots
from bayes_langevin.backend.lanes import Sweep
from bayes_langevin.backend.machine import BlockOp, Op
from bayes_langevin.backend.tracer import Number, Trace, Values, split
from bayes_langevin.progress import spend

_MOST_LANES = 64  # beyond which choosing the operation is a small part of its cost
_CACHE = 2**16  # numbers that stay in the processor's L2 cache
_VECTOR = 8  # numbers in one of its vector registers
_STEPS_PER_SQUARED_LANE = 5  # balances the steps that are run twice against the width of a step

# Work in operations: around a run, to choose an instruction, and in one lane for a plain one and
# for a function such as a sine.
_PER_RUN, _PER_INSTRUCTION, _PLAIN, _FUNCTION = 150_000, 5, 0.5, 10

type Step = tuple[Op, int, Sequence[int]]

type SquaredScale = Callable[[Values], Values]
"""For each entry of a state, the square of a change that would matter."""


@dataclass(frozen=True)
class Symbols:
    """What a step is written in. Row i is stepped through `repeats[i]` times, counted by `turn`.

    The first column is 1 where the step of turn 0 ignores the state, as the first row's must.
    """

    trace: Trace
    parameters: Values
    settings: Values
    state: Values
    turn: Number
    row: Values

    @staticmethod
    def make(n_parameters: int, n_settings: int, size: int, n_columns: int) -> "Symbols":
        sizes = n_parameters, n_settings, size, 1, n_columns
        trace = Trace(sum(sizes))
        parameters, settings, state, [turn], row = split(trace.inputs, sizes)
        return Symbols(trace, parameters, settings, state, turn, row)


@dataclass(frozen=True)
class Path:
    """One run. `outputs` (rows, outputs) are those of each row's first turn, or NaN.

    `lookup` has the entries that were fetched from, and after `gradient` the derivatives by them.
    """

    outputs: Array
    shared: Array
    table: Array
    lookup: Array
    rows: Array
    states: Array


class Recurrence:
    """What depends on the parameters and settings alone is computed once in a run."""

    def __init__(
        self,
        symbols: Symbols,
        next_state: Values,
        outputs: Values,
        squared_scale: SquaredScale,
        *,
        with_gradient: bool = True,
    ) -> None:
        self._symbols = symbols
        self._writer = symbols.trace.writer
        self._next = self._registers_of(next_state)
        self._outputs = self._registers_of(outputs)
        self._squared_scale = self._registers_of(squared_scale(symbols.state))
        results = {
            lanes.RESULT: self._next,
            lanes.SQUARED_SCALE: self._registers_of(squared_scale(next_state)),
            lanes.OUTPUT: self._outputs,
        }
        self._forward, self._constants, _ = self._sweep({}, results, {}, [], [])
        self._backward = self._pulled_back() if with_gradient else None

    def deal(self, repeats: Array, *, has_memory: bool = True) -> Array:
        """The steps of rows that take `repeats` each, shared out among the lanes.

        Without memory no step is run twice, so the lanes can be shorter and more.
        """
        n_steps = int(repeats.sum())
        width = (n_steps / _STEPS_PER_SQUARED_LANE) ** 0.5 if has_memory else n_steps / _VECTOR
        width = min(width, _MOST_LANES, _CACHE / self._forward.n_slots)
        width = _VECTOR * max(round(width / _VECTOR), 1)
        rows = np.empty((-(-n_steps // width), 2, width), np.uint32)
        lanes.deal_rows(repeats, rows)
        return rows

    def deal_apart(self, repeats: Sequence[Array]) -> Array:
        """A lane for each of several series, whose rows follow each other in one table."""
        rows = np.empty((len(repeats), max(each.sum() for each in repeats), 2, 1), np.uint32)
        for own, each in zip(rows, repeats, strict=True):
            lanes.deal_rows(each, own)
        rows[1:, :, 0] += np.cumsum(list(map(len, repeats[:-1])), dtype=np.uint32)[:, None, None]
        return np.ascontiguousarray(rows[..., 0].transpose(1, 2, 0))

    def run(self, shared: Array, table: Array, rows: Array, entries: Array | None = None) -> Path:
        """`shared` has the parameters, then the settings. `rows` come from `deal`, or else from
        `deal_apart`, and then `shared` has a column for each series."""
        states = np.empty((len(rows) + 1, len(self._next), rows.shape[2]))
        outputs = np.empty((len(table), len(self._outputs)))
        registers = _filled(self._constants, shared)
        lookup = np.zeros((2, 0)) if entries is None else np.array([entries, 0 * entries])
        sweep = self._forward
        is_finite, n_steps = lanes.run_forward(
            sweep, registers, table, lookup, rows, states, outputs
        )
        spend(_work(sweep, n_steps, rows.shape[2]))
        if not is_finite:
            outputs[:] = np.nan
        return Path(outputs, shared, table, lookup, rows, states)

    def gradient(self, path: Path, seeds: Array) -> Array:
        """From the derivatives of a number by the outputs to those by the parameters."""
        assert self._backward is not None
        sweep, constants, results = self._backward
        registers = _filled(constants, path.shared)
        lanes.run_backward(sweep, registers, path.table, path.lookup, path.rows, path.states, seeds)
        spend(_work(sweep, len(path.rows), path.rows.shape[2]))
        return registers[results].reshape(len(results), *path.shared.shape[1:])

    def _registers_of(self, given: Values) -> list[int]:
        return [self._symbols.trace.register_of(value) for value in given.flat]

    def _pulled_back(self) -> tuple[Sweep, Array, Array]:
        """The backward sweep, whose final registers are those of the gradient."""
        writer, symbols = self._writer, self._symbols
        state, parameters = map(self._registers_of, (symbols.state, symbols.parameters))
        by_step, by_parameter = self._by_step([]), writer.following(parameters)
        moving = writer.following([*state, *parameters])
        forward = [r for r in writer.needed_for([*self._next, *self._outputs]) if r in moving]
        carried = [writer.register() for _ in self._next]
        seeds = [writer.register() for _ in self._outputs]
        adjoints: dict[int, int] = {}
        for result, seed in zip([*self._next, *self._outputs], [*carried, *seeds], strict=True):
            add_adjoint(writer, adjoints, result, seed)
        pull_back(writer, [r for r in forward if r in by_step], adjoints)
        shared = [r for r in adjoints if r in by_parameter and r not in by_step]
        totals = {r: writer.register() for r in shared}
        terms = {total: adjoints[r] for r, total in totals.items()}
        pull_back(writer, [r for r in forward if r not in by_step], totals)
        gradient = [totals.get(r, writer.nothing) for r in parameters]
        deposits = [
            (*writer.instructions[r][1], adjoints[r])
            for r in forward
            if r in adjoints
            and r in writer.instructions
            and writer.instructions[r][0] == BlockOp.FETCH
        ]
        return self._sweep(
            {lanes.CARRIED: carried, lanes.OUTPUT: seeds},
            {
                lanes.RESULT: [adjoints.get(r, writer.nothing) for r in state],
                lanes.SQUARED_SCALE: self._squared_scale,
            },
            terms,
            deposits,
            gradient,
        )

    def _steps(self, targets: list[int]) -> list[Step]:
        instructions = self._writer.instructions
        return [(instructions[r][0], r, instructions[r][1]) for r in targets]

    def _by_step(self, more: Sequence[int]) -> set[int]:
        """The registers that change from step to step, if those in `more` do too."""
        symbols = self._symbols
        inputs = [*self._registers_of(symbols.state), *self._registers_of(symbols.row)]
        return self._writer.following([*inputs, symbols.turn.register, *more])

    def _sweep(
        self,
        given: dict[int, list[int]],
        results: dict[int, list[int]],
        terms: dict[int, int],
        deposits: list[tuple[int, ...]],
        final: list[int],
    ) -> tuple[Sweep, Array, Array]:
        """The sweep, the first values of its registers, and the places of the `final` ones.

        `given` and `results` are registers by their group of slots. `terms` has the register
        that each step adds to each total, and `final` those that follow from the totals.
        """
        writer, symbols, size = self._writer, self._symbols, len(self._next)
        by_step = self._by_step([r for group in given.values() for r in group])
        wanted = [*(r for group in results.values() for r in group), *terms.values()]
        wanted += [r for sources in deposits for r in sources]
        steps = self._steps([r for r in writer.needed_for(wanted) if r in by_step])
        steps += [(Op.ADD, total, (total, term)) for total, term in terms.items()]
        steps += [(cast(Op, BlockOp.DEPOSIT), writer.register(), read) for read in deposits]

        slots: dict[int, int] = {}
        for group, registers in {lanes.STATE: self._registers_of(symbols.state), **given}.items():
            slots |= {r: group * size + k for k, r in enumerate(registers)}
        for group, registers in results.items():
            for k, register in enumerate(registers):
                slots[copy := writer.register()] = group * size + k
                steps.append((Op.IDENTITY, copy, (register,)))
        read = {source for _, _, sources in steps for source in sources}
        row = self._registers_of(symbols.row)
        shared = sorted(read.difference(by_step, terms))
        rest = [symbols.turn.register, *row, *terms, *shared]
        first = lanes.OUTPUT * size + len(self._outputs)
        slots |= {r: first + k for k, r in enumerate(rest)}
        step = np.array(allocate_slots(_fused(steps), slots), np.uint32)

        def pairs(items: Sequence[tuple[int, int]]) -> Array:
            return np.array(items, np.uint32).reshape(-1, 2)

        # The code that runs once reuses its registers too, so that many lanes fit in the cache.
        before = writer.needed_for(shared)
        after = sorted(set(writer.needed_for(final)).difference(before))
        once = self._steps(before + after)
        fixed = {r for _, _, sources in once for r in sources}.difference(before, after)
        inputs = range(len(symbols.parameters) + len(symbols.settings))
        kept = {r: k for k, r in enumerate(sorted({*inputs, *fixed, *shared, *terms, *final}))}
        code = np.array(allocate_slots(once, kept), np.uint32).reshape(-1, 5)
        constants = np.zeros(max(len(kept), int(code[:, 1].max(initial=0)) + 1))
        constants[: len(kept)] = [writer.values[r] for r in kept]
        functions = np.count_nonzero((step[:, 0] >= Op.POW) & (step[:, 0] <= Op.ERFC))
        sweep = Sweep(
            before=code[: len(before)],
            spread=pairs([(kept[r], slots[r]) for r in shared]),
            columns=pairs([(k, slots[r]) for k, r in enumerate(row) if r in read]),
            step=step,
            totals=pairs([(kept[total], slots[total]) for total in terms]),
            after=code[len(before) :],
            n_slots=max(first + len(rest), int(step[:, 1].max()) + 1),
            work=float(_PLAIN * len(step) + _FUNCTION * functions),
        )
        return sweep, constants, np.array([kept[r] for r in final])


def _filled(constants: Array, shared: Array) -> Array:
    """Registers (n, 1), or with as many columns as `shared` has."""
    columns = shared.reshape(len(shared), -1)
    registers = constants[:, None].repeat(columns.shape[1], axis=1)
    registers[: len(shared)] = columns
    return registers


def _work(sweep: Sweep, n_steps: int, n_lanes: int) -> float:
    return _PER_RUN + n_steps * (_PER_INSTRUCTION * len(sweep.step) + n_lanes * sweep.work)


def _fused(steps: list[Step]) -> list[Step]:
    """With a multiply-add for each product that only a sum reads, to spare a pass over memory."""
    readers = Counter(source for _, _, sources in steps for source in sources)
    products = {r: read for op, r, read in steps if op == Op.MUL and readers[r] == 1}
    fused: list[Step] = []
    absorbed = set()
    for operation, target, sources in steps:
        if operation == Op.ADD and (found := [r for r in sources if r in products]):
            product = max(found)  # the later one, whose factors are more likely still in the cache
            absorbed.add(product)
            other = sources[sources[0] == product]
            fused.append((cast(Op, BlockOp.MUL_ADD), target, (*products[product], other)))
        else:
            fused.append((operation, target, sources))
    return [step for step in fused if step[1] not in absorbed]
