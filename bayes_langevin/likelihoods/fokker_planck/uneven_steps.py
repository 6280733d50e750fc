"""From an axis and a level of refinement to the arrays for steps of any lengths.

Each level has finer grids, closer rungs and a shorter first rung than the one before.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayes_langevin._types import Array
from bayes_langevin.data.blocks import Block, Transitions
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.steps import usual_step
from bayes_langevin.data.sums.pairs import ORDER
from bayes_langevin.likelihoods.fokker_planck import bands, grids, short_time
from bayes_langevin.likelihoods.fokker_planck.grids import NODES_PER_ROOT, require
from bayes_langevin.likelihoods.fokker_planck.lamperti import Axis, extremes_of
from bayes_langevin.likelihoods.fokker_planck.schemes import Grid

_PAUSE = 8
"""A step this many times the usual one would widen every tile, so it gets a band of its own."""

_SPLIT_RATIO, _HOP_RATIO = 16, 4
"""Of the longest to the shortest step in a band. Hops need more cells for each step's reach."""

_FEWEST_NODES, _MOST_NODES = 16, 500
"""Over the data at level 0. Steps that are too short for the most lie below the first rung."""

_LOG_SIGMA = 0.12
"""The most by which it changes between nodes, if quintics in x are to follow the log-density."""

_SPLIT_RELAXATION, _HOP_RELAXATION = 0.25, 0.5
"""The first rung at level 0, at most, in the shortest relaxation time."""

_WALL_REACH = 4
"""In √τ. A step that keeps this far from a wall is reflected with a chance of e⁻³²."""

_WALL_BANDS = 10  # which reach down by a factor of 10⁶
_CHUNK = 30_000  # steps at a time, each with 36 weights

type Sums = list[Array | sparse.csr_array]


@dataclass(frozen=True)
class _Band:
    """`lengths` are its rungs, and `stages` its grids without their weights."""

    rule: Array
    lengths: Array
    stages: dict[str, Grid]
    width: float


def bulk(data: Recording) -> float:
    """The longest step that is not a pause, or a bound on it."""
    return min(_PAUSE * usual_step(data), data.summary.longest_step)


def build(axis: Axis, data: Recording, hops: bool, level: int) -> dict[str, Array]:
    rules = _hop_rules(axis, data, level) if hops else _split_rules(data)
    made = []
    for rule, (shortest, longest, lowest, highest) in zip(rules, _census(data, rules), strict=True):
        if shortest > longest:
            continue  # it has no steps
        if hops or (rule[0] > 0 and grids.needs_hops(axis, longest)):
            near_a_wall = np.isfinite(rule[1:3]).any()
            part = _between(axis, lowest, highest) if near_a_wall else axis
            made.append(_hop_band(axis, part, data, rule, shortest, longest, level))
        else:
            made.append(_split_band(axis, data, rule, shortest, longest, level))
    return {"level": np.array(level), "made_at": axis.theta} | _weigh(axis, data, made, level)


def _split_rules(data: Recording) -> list[Array]:
    edges = [0.0, _PAUSE * usual_step(data)]
    while edges[-1] < data.summary.longest_step:
        edges.append(edges[-1] * _SPLIT_RATIO)
    return [bands.rule(edge) for edge in edges[::-1]]


def _hop_rules(axis: Axis, data: Recording, level: int) -> list[Array]:
    """Below the floor the rest of the log-density is taken as linear in τ, which holds if the
    drift changes little in that time and no wall is near. Steps near one get finer bands."""
    floor = min(usual_step(data) / 32, _HOP_RELAXATION / max(axis.rate, 1e-300))
    floor = max(floor, (3 * axis.span / _MOST_NODES) ** 2) / 2 ** (level / 2)
    edges = [max(floor, data.summary.shortest_step)]
    while edges[-1] < data.summary.longest_step:
        edges.append(edges[-1] * _HOP_RATIO)

    def clear(length: float) -> Array:
        reach = _WALL_REACH * np.sqrt(length)
        return axis.to_x(np.clip([axis.y[0] + reach, axis.y[-1] - reach], axis.y[0], axis.y[-1]))

    rules = [bands.rule(edge) for edge in edges[:0:-1]]
    rules.append(bands.rule(edges[0], clear=clear(edges[0])))
    middle = axis.to_x((axis.y[axis.first] + axis.y[axis.last]) / 2)
    for depth in range(1, _WALL_BANDS + 1):
        edge = edges[0] / _HOP_RATIO**depth
        far_enough = clear(edge) if depth < _WALL_BANDS else bands.EVERYWHERE
        for zone in ((-np.inf, middle), (middle, np.inf)):
            rules.append(bands.rule(edge, zone, far_enough))
    return rules


def _census(data: Recording, rules: list[Array]) -> Array:
    """For each band its shortest and longest step, and its lowest and highest value."""
    signs = np.array([1, -1, 1, -1])  # which make each of them a minimum

    def of_block(block: Block) -> Array:
        steps, least = block.transitions(), np.full((len(rules), 4), np.inf)
        for row, own in zip(least, bands.members(rules, steps), strict=True):
            if len(own):
                tau, ends = steps.tau[own], np.append(steps.x[own], steps.x[own] + steps.dx[own])
                row[:] = signs * [tau.min(), tau.max(), ends.min(), ends.max()]
        return least

    return signs * data.reduce(of_block, np.minimum)


def _between(axis: Axis, lowest: float, highest: float) -> Axis:
    first, last = np.searchsorted(axis.to_x(axis.y), [lowest, highest])
    return replace(axis, first=max(first - 1, axis.first), last=min(last, axis.last))


def _split_band(
    axis: Axis, data: Recording, rule: Array, shortest: float, longest: float, level: int
) -> _Band:
    """The unit is one substep. It may be longer than the steps, since the rungs begin at 0."""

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
    multiples = np.array(bands.rungs(2 + level, shortest / unit, longest / unit, ORDER // 2 - 1))
    (low, _), (high, _) = grids.ends_of(axis, unit * multiples[-1], level)
    h = np.sqrt(unit) / NODES_PER_ROOT * 0.95**level
    grid = grids.split_grid(axis, data, unit * multiples[-1], h, 0, level)
    grid["multiples"] = multiples[multiples > 0]
    return _Band(rule, unit * multiples, {"split": grid}, high - low)


def _hop_band(
    axis: Axis,
    part: Axis,
    data: Recording,
    rule: Array,
    shortest: float,
    longest: float,
    level: int,
) -> _Band:
    """The rungs begin at the shortest step that the band's cells resolve, on `part` of the axis."""
    first = max(shortest, rule[0])
    spread = longest / first - 1
    if spread > 0:  # in a narrow band the rungs move closer, so as not to reach far beyond it
        per_octave = int(np.clip((ORDER - 1) / spread, 4, 16)) + level
        multiples = np.array(bands.rungs(per_octave, per_octave, per_octave * (1 + spread), 0))
    else:
        multiples = np.array([1])
    lengths = first * (multiples / multiples[0])
    ends = grids.ends_of(part, lengths[-1], level)
    stages = grids.hop_grids(axis, data, ends, (first, lengths[-1]), first / multiples[0], level)
    for grid in stages.values():
        grid["multiples"] = multiples
    return _Band(rule, lengths, stages, ends[1][0] - ends[0][0])


def _weigh(axis: Axis, data: Recording, made: list[_Band], level: int) -> dict[str, Array]:
    """One pass over the series, for the weights on every grid and on the leading part."""
    nodes = short_time.nodes_on(axis, level)
    for band in made:
        for grid in band.stages.values():
            grid["used"] = grids.used_nodes(grid["x"], extremes_of(data))

    def add(first: Sums, second: Sums) -> Sums:
        return [a + b for a, b in zip(first, second, strict=True)] if first else second

    def of_steps(steps: Transitions) -> Sums:
        on_grids: Sums = []
        on_nodes: Sums = []
        for band, own in zip(made, bands.members([b.rule for b in made], steps), strict=True):
            pairs = bands.on_rungs(steps[own], band.lengths)
            bracket = short_time.Bracket.of(nodes["x"], pairs, steps.tau[own], band.lengths)
            on_nodes = add(on_nodes, bracket.sums())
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
    require(work <= 2 * grids.MAX_WORK)  # as for the two grids of hops
    return arrays | grids.named("leading", nodes | short_time.weights(*sums))
