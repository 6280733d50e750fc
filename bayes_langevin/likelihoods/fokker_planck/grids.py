"""The grids for one level of refinement, and the weights of the data on them.

A step reaches only so far, so its transition matrix is banded. A long grid is therefore covered by
overlapping tiles along the diagonal, each a small dense matrix. A stage is one grid in a weighted
sum of log-densities: splitting has one, and finite volumes have two.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from bayes_langevin._types import Array, Arrays
from bayes_langevin.data.blocks import Block
from bayes_langevin.data.recording import Recording
from bayes_langevin.data.sums.pairs import ORDER, Pairs, condense
from bayes_langevin.likelihoods import compiled
from bayes_langevin.likelihoods.fokker_planck import periodic, schemes
from bayes_langevin.likelihoods.fokker_planck.lamperti import Axis, extremes_of
from bayes_langevin.likelihoods.fokker_planck.schemes import Grid

MAX_NODES = 200_000
MAX_WORK = 4e9
"""Multiplications in one evaluation."""
MAX_ENTRIES = 2e7

ONCE = np.ones(1, np.int64)
"""The multiples of a grid that has none."""

STAGES = {"split": 1.0, "coarse": -1 / 3, "fine": 4 / 3}
"""The share of each grid in the log-density. Finite volumes use Richardson extrapolation."""

NODES_PER_ROOT = 1 / 0.55
"""Within the root of a substep. The trapezoidal rule then sums its kernels to about 1e-7."""

_WITHIN_KNOTS = 0.6
"""Of the distance between the knots of splines. Splitting takes third derivatives, which jump
there, so for a step that spreads further it needs a finer grid than finite volumes do."""

_ALL = (-np.inf, np.inf)  # in place of the extremes: no part of a circle is beyond the data

type Ends = list[tuple[float, bool]]
"""The lowest and highest y of a grid, and whether each is a wall."""

type Weights = tuple[sparse.csr_array, Array]
"""On pairs of nodes, and on nodes of arrival."""


class TooFine(Exception):
    """The grid would take too long to evaluate."""


def named(prefix: str, grid: Grid) -> dict[str, Array]:
    return {f"{prefix}_{name}": array for name, array in grid.items()}


def under[T](prefix: str, arrays: Mapping[str, T]) -> dict[str, T]:
    """The inverse of `named`."""
    start = f"{prefix}_"
    return {name.removeprefix(start): a for name, a in arrays.items() if name.startswith(start)}


def bands_of[T](arrays: Mapping[str, T]) -> list[Mapping[str, T]]:
    """Each has its `lengths` and its stages. A series with few lengths is a single band."""
    count = sum(name.endswith("_rule") for name in arrays)
    return [under(f"band{i}", arrays) for i in range(count)] or [arrays]


def stages_of[T](band: Mapping[str, T]) -> dict[str, dict[str, T]]:
    return {stage: under(stage, band) for stage in STAGES if f"{stage}_x" in band}


def needs_volumes(axis: Axis, longest: float) -> bool:
    """Whether splitting would fail: at a kink, or at a wall that a step this long can reach."""
    splines = axis.equation.splines
    if splines and np.sqrt(longest) > _WITHIN_KNOTS * axis.span / splines.size:
        return True
    return axis.equation.has_kink or any(is_wall for _, is_wall in ends_of(axis, longest, 0))


def _reach(longest: float, level: int) -> float:
    """How far in y the paths of a step stray beyond its ends."""
    return (2.5 + level / 4) * np.sqrt(longest)


def ends_of(axis: Axis, longest: float, level: int) -> Ends:
    return axis.ends(_reach(longest, level), 14 + 2 * level)


def build(
    axis: Axis, data: Recording, lengths: Array, volumes: bool, level: int
) -> dict[str, Array]:
    """For a few lengths, each with matrices of its own.

    Each level has shorter substeps, more nodes and wider margins than the one before.
    """
    shortest, longest = lengths[[0, -1]]
    ends, extremes = ends_of(axis, longest, level), extremes_of(data)
    (low, _), (high, _) = ends
    if volumes:
        stages = volume_grids(axis, data, ends, (shortest, longest), longest, level)
    else:
        substeps = max(2 * axis.rate * longest, longest / axis.longest_substep, 1)
        squarings = int(np.ceil(np.log2(substeps))) + (level + 1) // 2
        h = min(np.sqrt(shortest / 2**squarings) / NODES_PER_ROOT, axis.span / 16) * 0.85**level
        stages = {"split": split_grid(axis, data, longest, h, squarings, level)}
    arrays = {"lengths": lengths, "level": np.array(level), "made_at": axis.theta}
    for stage, grid in stages.items():
        grid["used"] = used_nodes(grid["x"], extremes)
        weights = _weights(axis, data, lengths, grid, _spacing(axis, grid, high - low))
        arrays |= named(stage, grid | tile(grid, weights, lengths, high - low, level))
    return arrays


def split_grid(
    axis: Axis, data: Recording, longest: float, h: float, squarings: int, level: int
) -> Grid:
    """Nodes at most h apart, for steps up to the `longest`."""
    if periodic.is_needed(axis, longest, h):
        span, cells, turn = periodic.layout(axis, h, level)
        require(cells <= MAX_NODES)
        return schemes.split_grid(axis, span, cells, squarings, _ALL) | {"turn": np.array(turn)}
    (low, _), (high, _) = ends_of(axis, longest, level)
    require((high - low) / h <= MAX_NODES)
    cells = int(np.ceil((high - low) / h))
    return schemes.split_grid(axis, (low, high), cells, squarings, extremes_of(data))


def volume_grids(
    axis: Axis, data: Recording, ends: Ends, steps: tuple[float, float], duration: float, level: int
) -> dict[str, Grid]:
    """Cells for the shortest and longest of the `steps`, with squarings to span `duration`."""
    (shortest, longest), width = steps, ends[1][0] - ends[0][0]
    h = min(np.sqrt(shortest) / 3, axis.span / 20) / 2 ** (level / 2)
    require(width / h <= MAX_NODES)
    cells, extremes, turn = int(np.ceil(width / h)), extremes_of(data), 0
    if periodic.is_needed(axis, longest, h / 2):
        (low, high), cells, turn = periodic.layout(axis, h, level)
        ends, width, extremes = [(low, False), (high, False)], high - low, _ALL
    coarse, fine = (schemes.volume_grid(axis, ends, n, extremes) for n in (cells, 2 * cells))
    if turn:
        coarse["turn"], fine["turn"] = np.array(turn), np.array(2 * turn)
    # If a third of a cell's probability leaves it in a substep, the leading error cancels.
    rate = max(3 * (cells / width) ** 2, 1.5 * _fastest(axis, coarse))
    squarings = int(np.ceil(np.log2(duration * rate)))
    coarse["squarings"] = np.array(squarings)
    fine["squarings"] = np.array(squarings + 2)
    return {"coarse": coarse, "fine": fine}


def _spacing(axis: Axis, grid: Grid, width: float) -> float:
    if axis.circle is not None and "turn" in grid:
        return axis.circle.length / int(grid["turn"])
    return width / len(grid["x"])


def require(affordable: bool | Array) -> None:
    if not affordable:
        raise TooFine


def _fastest(axis: Axis, grid: Grid) -> float:
    """The highest rate at which probability leaves a cell."""
    whole = grid | {"tiles": np.arange(len(grid["x"]))[None], "delta": np.ones(1)}
    down, up, *_ = compiled.evaluate(
        schemes.volume_graph, axis.equation, whole, axis.theta[None], batched=False
    )
    return float(np.nan_to_num(down + up).max())


def used_nodes(x: Array, extremes: tuple[float, float]) -> np.ndarray:
    """The first and after-last node for interpolation: those within the data and one beyond."""
    first, last = np.searchsorted(x, extremes)
    return np.array([max(first - 1, 0), min(last + 1, len(x))])


def _condensed(axis: Axis, data: Recording, lengths: Array) -> tuple[Pairs, float] | None:
    """A long series on nodes so close that every grid can be made from them, and their spacing."""
    count = int(max(160, 4 * axis.span / np.sqrt(lengths[0])))
    if data.n_transitions <= 30_000 or len(lengths) * count**2 > 4e6:
        return None

    def on_nodes() -> tuple[Pairs, Array]:
        nodes = axis.to_x(np.linspace(axis.y[axis.first], axis.y[axis.last], count))
        return condense(data, nodes, lengths), nodes

    pairs, nodes = data.once("pairs", on_nodes)
    return pairs, (np.diff(nodes) / axis.sigma(nodes[1:])).max()


def spread(grid: Grid, pairs: Pairs, n_lengths: int) -> Weights:
    arrivals = pairs.end_weights(grid["arrivals"]) if "arrivals" in grid else np.zeros(0)
    return pairs.spread(grid["x"][slice(*grid["used"])], n_lengths), arrivals


def _weights(axis: Axis, data: Recording, lengths: Array, grid: Grid, h: float) -> Weights:
    if "arrivals" not in grid and (found := _condensed(axis, data, lengths)) and found[1] < h / 1.5:
        return spread(grid, found[0], len(lengths))

    def of_block(block: Block) -> Weights:
        return spread(grid, Pairs.of_steps(block.transitions(), lengths), len(lengths))

    def add(first: Weights, second: Weights) -> Weights:
        return first[0] + second[0], first[1] + second[1]

    return data.reduce(of_block, add)


def tile(grid: Grid, weights: Weights, lengths: Array, width: float, level: int) -> Grid:
    """The tiles that hold the weighted pairs, and the place of each pair in their stack.

    If the grid has `multiples`, all lengths share their tiles and are powers of one substep.
    """
    if "turn" in grid:
        tiling = periodic.tile(grid, weights[0].tocoo(), lengths)
        _require_affordable(grid | tiling)
        return tiling | {"arrival_weight": weights[1]}
    # Each tile serves the pairs whose lower node lies in its `core` of nodes. Beyond the core it
    # has room for the longest step, and a margin on either side for paths that stray and return.
    size, (first, stop), pairs = len(grid["x"]), grid["used"], weights[0].tocoo()
    tau_index, i = np.divmod(pairs.row.astype(np.int64), stop - first)
    i, j = i + first, pairs.col.astype(np.int64) + first
    margin = int(np.ceil(_reach(lengths[-1], level) / (width / size))) + ORDER
    spare = int(np.abs(i - j).max()) + 2 * margin
    core = spare // 2 if 2.2 * spare < size else size
    side = min(core + spare, size)
    blocks = size // core + 1
    tile_tau, units = tau_index, lengths
    if "multiples" in grid:
        tile_tau, units = 0 * tau_index, lengths / grid["multiples"]
    # A tile is named by its length and block. The one before serves a stencil that begins there.
    names = np.unique(tile_tau * blocks + (np.minimum(i, j) - [[0], [ORDER]]).clip(0) // core)
    tiling = {
        "tiles": np.clip(names % blocks * core - margin, 0, size - side)[:, None] + np.arange(side),
        "names": names,
        "core": np.array(core),
        "delta": units[names // blocks] / 2.0 ** grid["squarings"],
    }
    _require_affordable(grid | tiling)
    place, offset = tile_of(grid | tiling, tau_index, i, j)
    return tiling | {
        "index": (place * side + i - offset) * side + j - offset,
        "pair_weight": pairs.data,
        "node_weight": np.bincount(j, pairs.data, size),
        "arrival_weight": weights[1],
    }


def _require_affordable(grid: Arrays) -> None:
    count, side = grid["tiles"].shape
    entries = count * side**2 * len(grid.get("multiples", ONCE))
    require(work(grid) <= MAX_WORK and entries <= MAX_ENTRIES)


def work(grid: Arrays) -> float:
    """Multiplications in one evaluation."""
    products = len(schemes.addition_chain(0, tuple(grid.get("multiples", ONCE).tolist())))
    count, side = grid["tiles"].shape
    return float(count * side**3 * (grid["squarings"] + 1.0 + products))


def tile_of(grid: Arrays, tau_index: Array, i: Array, j: Array) -> tuple[np.ndarray, np.ndarray]:
    """For steps from node i to node j: the place of their tile in the stack, and its first node."""
    names, block = grid["names"], np.minimum(i, j) // grid["core"]
    if "multiples" in grid:
        found = np.searchsorted(names, block)
        return tau_index * len(names) + found, grid["tiles"][found, 0]
    found = np.searchsorted(names, tau_index * (len(grid["x"]) // grid["core"] + 1) + block)
    return found, grid["tiles"][found, 0]
