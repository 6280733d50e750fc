"""Steps of any lengths, by interpolation of the log-density in τ.

The steps are sorted into bands of similar length, and each band has a grid of its own. On it the
density is computed at a few lengths, the τ-nodes. They are whole multiples of one substep, so each
costs a single product of matrices. A step takes a quintic through the nearest τ-nodes, after its
short-time asymptotics have been taken out (`short_time`).

Each level of refinement has finer grids, closer τ-nodes and a shorter first one than the last.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import sparse

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block, Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.steps import usual_step
from bayes_langevin.data.sums.pairs import ORDER, Pairs, stencil
from bayes_langevin.likelihoods.fokker_planck import grids, short_time
from bayes_langevin.likelihoods.fokker_planck.grids import NODES_PER_ROOT, require
from bayes_langevin.likelihoods.fokker_planck.lamperti import Axis, extremes_of
from bayes_langevin.likelihoods.fokker_planck.schemes import Grid

_EVERYWHERE, _NOWHERE = (-np.inf, np.inf), (np.inf, -np.inf)

_OFFSET = 4
"""τ-nodes that begin at 0 are interpolated in log(τ + this many units): as a polynomial in τ for
short steps, and in log τ for long ones."""

_PAUSE = 8
"""A step this many times the usual one would widen every tile, so it gets a band of its own."""

_SPLIT_RATIO, _VOLUME_RATIO = 16, 4
"""Of the longest to the shortest step in a band. Finite volumes need more cells for a step."""

_FEWEST_NODES, _MOST_NODES = 16, 500
"""Over the data at level 0. Steps that so many cannot resolve lie below the first τ-node."""

_LOG_SIGMA = 0.12
"""The most by which it changes between nodes, if quintics in x are to follow the log-density."""

_SPLIT_RELAXATION, _VOLUME_RELAXATION = 0.25, 0.5
"""The longest first τ-node at level 0, as a share of the shortest relaxation time."""

_WALL_REACH = 4
"""In √τ. A step that keeps this far from a wall is reflected with a chance of e⁻³²."""

_WALL_BANDS = 10  # which reach down by a factor of 10⁶
_CHUNK = 30_000  # steps at a time, each with 36 weights

type Sums = list[Array | sparse.csr_array]


@dataclass(frozen=True)
class _Band:
    """`lengths` are its τ-nodes, and `stages` its grids without their weights."""

    rule: Array
    lengths: Array
    stages: dict[str, Grid]
    width: float


def bulk(data: Recording) -> float:
    """The longest step that is not a pause, or a bound on it."""
    return min(_PAUSE * usual_step(data), data.summary.longest_step)


def build(axis: Axis, data: Recording, volumes: bool, level: int) -> dict[str, Array]:
    rules = _volume_rules(axis, data, level) if volumes else _split_rules(data)
    made, extents = [], _extents(data, rules)
    for rule, (shortest, longest, lowest, highest) in zip(rules, extents, strict=True):
        if shortest > longest:
            continue  # it has no steps
        if volumes or (rule[0] > 0 and grids.needs_volumes(axis, longest)):
            near_a_wall = np.isfinite(rule[1:3]).any()
            part = _between(axis, lowest, highest) if near_a_wall else axis
            made.append(_volume_band(axis, part, data, rule, shortest, longest, level))
        else:
            made.append(_split_band(axis, data, rule, shortest, longest, level))
    return {"level": np.array(level), "made_at": axis.theta} | _weigh(axis, data, made, level)


def _rule(
    shortest: float, zone: Iterable[float] = _EVERYWHERE, clear: Iterable[float] = _NOWHERE
) -> Array:
    """A band takes the steps that start in `zone` and last at least `shortest`, and shorter ones
    with both ends in `clear`. The first band that would take a step has it."""
    return np.array([shortest, *zone, *clear])


def members(rules: Sequence[Array], steps: Transitions) -> Iterator[np.ndarray]:
    """For each band, the indices of its steps."""
    start, left = steps.x[:, 0], np.ones(len(steps), bool)
    stop = start + steps.dx[:, 0]
    lower, upper = np.minimum(start, stop), np.maximum(start, stop)
    for shortest, zone_low, zone_high, clear_low, clear_high in rules:
        fits = (steps.tau >= shortest) | ((lower >= clear_low) & (upper <= clear_high))
        taken = left & fits & (start >= zone_low) & (start <= zone_high)
        left &= ~taken
        yield np.flatnonzero(taken)


def _tau_nodes(per_octave: int, lowest: float, highest: float, spare: int) -> list[int]:
    """Multiples that span `lowest` to `highest`, with `spare` more on each side, and enough for a
    stencil. With three to an octave they are taken from 0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, ..."""
    every = list(range(2 * per_octave))
    for octave in count(1):
        if len(every) > 2 * ORDER and every[-ORDER] >= highest:
            break
        every += [m << octave for m in range(per_octave, 2 * per_octave)]
    first = max(sum(m <= lowest for m in every) - 1 - spare, 0)
    last = sum(m < highest for m in every) + spare
    return every[first : max(last + 1, first + ORDER)]


def on_tau_nodes(steps: Transitions, lengths: Array) -> Pairs:
    """Each step as weights on the positive `lengths`. The rest of 1 is the weight of τ = 0."""
    tau = steps.tau
    if lengths[0] == 0:
        offset = _OFFSET * lengths[1]
        index, weight = stencil(np.log(lengths + offset), np.log(tau + offset))
        tau_index, weight = np.maximum(index - 1, 0), weight * (index > 0)
    else:
        tau_index, weight = np.zeros((len(tau), ORDER), np.int64), np.zeros((len(tau), ORDER))
        within = (tau > lengths[0]) & (len(lengths) > 1)
        if within.any():
            tau_index[within], weight[within] = stencil(np.log(lengths), np.log(tau[within]))
        weight[~within, 0] = tau[~within] / lengths[0]  # linear from τ = 0 to the first
    return Pairs(steps.x[:, 0], steps.x[:, 0] + steps.dx[:, 0], tau_index, weight)


def _split_rules(data: Recording) -> list[Array]:
    """The bands for splitting, from the longest pauses to the usual steps."""
    edges = [0.0, _PAUSE * usual_step(data)]
    while edges[-1] < data.summary.longest_step:
        edges.append(edges[-1] * _SPLIT_RATIO)
    return [_rule(edge) for edge in edges[::-1]]


def _volume_rules(axis: Axis, data: Recording, level: int) -> list[Array]:
    """The bands for finite volumes, from the longest steps to the shortest.

    No grid resolves steps shorter than `floor`. For those the interpolated rest of the log-density
    is taken as linear in τ, which holds if the drift changes little in that time and no wall is
    near. Short steps near a wall get bands of their own, with finer cells there.
    """
    floor = min(usual_step(data) / 32, _VOLUME_RELAXATION / max(axis.rate, 1e-300))
    floor = max(floor, (3 * axis.span / _MOST_NODES) ** 2) / 2 ** (level / 2)
    edges = [max(floor, data.summary.shortest_step)]
    while edges[-1] < data.summary.longest_step:
        edges.append(edges[-1] * _VOLUME_RATIO)

    def clear(length: float) -> Array:
        reach = _WALL_REACH * np.sqrt(length)
        return axis.to_x(np.clip([axis.y[0] + reach, axis.y[-1] - reach], axis.y[0], axis.y[-1]))

    rules = [_rule(edge) for edge in edges[:0:-1]]
    rules.append(_rule(edges[0], clear=clear(edges[0])))
    middle = axis.to_x((axis.y[axis.first] + axis.y[axis.last]) / 2)
    for depth in range(1, _WALL_BANDS + 1):
        edge = edges[0] / _VOLUME_RATIO**depth
        far_enough = clear(edge) if depth < _WALL_BANDS else _EVERYWHERE
        for zone in ((-np.inf, middle), (middle, np.inf)):
            rules.append(_rule(edge, zone, far_enough))
    return rules


def _extents(data: Recording, rules: list[Array]) -> Array:
    """For each band its shortest and longest step, and its lowest and highest value."""
    signs = np.array([1, -1, 1, -1])  # which make each of them a minimum

    def of_block(block: Block) -> Array:
        steps, least = block.transitions(), np.full((len(rules), 4), np.inf)
        for row, own in zip(least, members(rules, steps), strict=True):
            if len(own):
                tau, ends = steps.tau[own], np.append(steps.x[own], steps.x[own] + steps.dx[own])
                row[:] = signs * [tau.min(), tau.max(), ends.min(), ends.max()]
        return least

    return signs * data.reduce(of_block, np.minimum)


def _between(axis: Axis, lowest: float, highest: float) -> Axis:
    """As if the data ran only from `lowest` to `highest`."""
    first, last = np.searchsorted(axis.to_x(axis.y), [lowest, highest])
    return replace(axis, first=max(first - 1, axis.first), last=min(last, axis.last))


def _split_band(
    axis: Axis, data: Recording, rule: Array, shortest: float, longest: float, level: int
) -> _Band:
    """A band for splitting. Its τ-nodes are multiples of `unit`, the length of one substep.

    That may exceed the shortest step. The interpolated rest of the log-density is known to be 0 at
    τ = 0, so a shorter step still lies between two τ-nodes.
    """

    def resolved_by(nodes: float) -> float:
        return (NODES_PER_ROOT * axis.span / nodes) ** 2

    probes = np.linspace(axis.y[axis.first], axis.y[axis.last], 33)
    steepest = np.abs(np.diff(np.log(axis.to_x(probes, 1)))).max() * (len(probes) - 1)
    fewest_nodes = max(_FEWEST_NODES, steepest / _LOG_SIGMA)
    unit = max(usual_step(data), shortest / 2, resolved_by(_MOST_NODES))
    unit = min(unit, _SPLIT_RELAXATION / max(axis.rate, 1e-300), resolved_by(fewest_nodes))
    unit = min(unit, axis.longest_substep)
    # The error of a substep adds up, so a pause of very many needs shorter ones.
    unit *= min((1e4 * unit / longest) ** 0.25, 1) / 2 ** (level / 2)
    multiples = np.array(_tau_nodes(2 + level, shortest / unit, longest / unit, ORDER // 2 - 1))
    (low, _), (high, _) = grids.ends_of(axis, unit * multiples[-1], level)
    h = np.sqrt(unit) / NODES_PER_ROOT * 0.95**level
    grid = grids.split_grid(axis, data, unit * multiples[-1], h, 0, level)
    grid["multiples"] = multiples[multiples > 0]
    return _Band(rule, unit * multiples, {"split": grid}, high - low)


def _volume_band(
    axis: Axis,
    part: Axis,
    data: Recording,
    rule: Array,
    shortest: float,
    longest: float,
    level: int,
) -> _Band:
    """A band for finite volumes on `part` of the axis. Its first τ-node is the shortest step that
    its cells resolve."""
    first = max(shortest, rule[0])
    spread = longest / first - 1
    if spread > 0:  # a narrow band gets closer τ-nodes, so that none lies far beyond it
        per_octave = int(np.clip((ORDER - 1) / spread, 4, 16)) + level
        multiples = np.array(_tau_nodes(per_octave, per_octave, per_octave * (1 + spread), 0))
    else:
        multiples = np.array([1])
    lengths = first * (multiples / multiples[0])
    ends = grids.ends_of(part, lengths[-1], level)
    stages = grids.volume_grids(axis, data, ends, (first, lengths[-1]), first / multiples[0], level)
    for grid in stages.values():
        grid["multiples"] = multiples
    return _Band(rule, lengths, stages, ends[1][0] - ends[0][0])


def _weigh(axis: Axis, data: Recording, made: list[_Band], level: int) -> dict[str, Array]:
    """One pass over the series, for the weights on every grid and for `short_time`."""
    nodes = short_time.nodes_on(axis, level)
    for band in made:
        for grid in band.stages.values():
            grid["used"] = grids.used_nodes(grid["x"], extremes_of(data))

    def add(first: Sums, second: Sums) -> Sums:
        return [a + b for a, b in zip(first, second, strict=True)] if first else second

    def of_steps(steps: Transitions) -> Sums:
        on_grids: Sums = []
        on_nodes: Sums = []
        for band, own in zip(made, members([b.rule for b in made], steps), strict=True):
            pairs = on_tau_nodes(steps[own], band.lengths)
            correction = short_time.Correction.of(nodes["x"], pairs, steps.tau[own], band.lengths)
            on_nodes = add(on_nodes, correction.sums())
            for grid in band.stages.values():
                on_grids += grids.spread(grid, pairs, len(grid["multiples"]))
        return on_grids + on_nodes

    def of_block(block: Block) -> Sums:
        steps = block.transitions()
        sums: Sums = []
        for first in range(0, max(len(steps), 1), _CHUNK):
            sums = add(sums, of_steps(steps[first : first + _CHUNK]))
        return sums

    totals = data.reduce(of_block, add)
    sums = iter(totals)  # in the order in which `of_steps` lists them
    arrays: dict[str, Array] = {}
    for i, band in enumerate(made):
        arrays |= {f"band{i}_rule": band.rule, f"band{i}_lengths": band.lengths}
        for stage, grid in band.stages.items():
            weights = next(sums), next(sums)
            grid |= grids.tile(grid, weights, band.lengths[band.lengths > 0], band.width, level)
            arrays |= grids.named(f"band{i}_{stage}", grid)
    work = sum(grids.work(grid) for band in made for grid in band.stages.values())
    require(work <= 2 * grids.MAX_WORK)  # as for the two grids of finite volumes
    return arrays | grids.named("leading", nodes | short_time.weights(*sums))
