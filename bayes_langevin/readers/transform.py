"""A formula applied to the values as they are read, such as log(x)."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bayes_langevin._types import Array
from bayes_langevin.data.arrays import without_unit
from bayes_langevin.data.blocks import BLOCK, ArraySource, take_rows
from bayes_langevin.data.recording import TRANSFORM
from bayes_langevin.data.spool import Spool
from bayes_langevin.errors import InputError
from bayes_langevin.formula import OPERATORS, Node, names_in, parse

_IN_SCIPY = {"erf": "erf", "erfc": "erfc", "sigmoid": "expit"}


def _function(name: str) -> Callable[..., Array]:
    if name in _IN_SCIPY:
        from scipy import special

        return getattr(special, _IN_SCIPY[name])
    return OPERATORS.get(name) or getattr(np, name)


def _value(node: Node, columns: Mapping[str, Array]) -> Array | float:
    if isinstance(node, float):
        return node
    if isinstance(node, str):
        return columns[node]
    return _function(node.function)(*(_value(argument, columns) for argument in node.arguments))


class Transform:
    """One formula for all variables, in which x is each in turn, or one for each variable, which
    may name them all."""

    def __init__(self, given: tuple[object, ...]) -> None:
        if not all(isinstance(text, str) for text in given):
            raise InputError(f'transform must be a formula such as "log(x)", got {given[0]!r}.')
        self.texts = [str(text).strip() for text in given]
        self.trees = [parse(text) for text in self.texts]

    def describe(self) -> str:
        return TRANSFORM + "; ".join(self.texts)

    def names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """A lone variable is called by the formula. Several keep the names that a model matches."""
        if len(names) > 1:
            return names
        return (re.sub(r"\bx\b", lambda _: without_unit(names[0]), self.texts[0]),)

    def _scopes(self, names: tuple[str, ...]) -> list[tuple[Node, dict[str, int]]]:
        """Each variable's formula, with the column that each of its names stands for."""
        if len(self.trees) not in (1, len(names)):
            raise InputError(
                f"Expected one transform, or one for each of {', '.join(names)}; received "
                f"{len(self.trees)}."
            )
        is_each = len(self.trees) == len(names)
        named = {without_unit(name): i for i, name in enumerate(names)} if is_each else {}
        scopes = [(self.trees[i * is_each], {"x": i} | named) for i in range(len(names))]
        for tree, scope in scopes:
            used = set(names_in(tree))
            if not used or used - scope.keys():
                found = f"names {min(used - scope.keys())}" if used else "is a constant"
                raise InputError(
                    f"The transform {found}. Write it in {' or '.join(scope)} and numbers, as in "
                    "log(x) or 0.16*x."
                )
        return scopes

    def __call__(self, source: ArraySource, names: tuple[str, ...]) -> ArraySource:
        scopes, result = self._scopes(names), Spool()
        for first in range(0, len(source.x), BLOCK):
            x = take_rows(source.x, slice(first, first + BLOCK))
            y = np.empty_like(x)
            for i, (tree, scope) in enumerate(scopes):
                with np.errstate(all="ignore"):
                    y[:, i] = _value(tree, {name: x[:, k] for name, k in scope.items()})
                is_gap = np.isnan(x[:, [scope[name] for name in names_in(tree)]]).any(axis=1)
                y[is_gap, i] = np.nan
                if (wrong := ~np.isfinite(y[:, i]) & ~is_gap).any():
                    value = x[wrong.argmax(), i]
                    raise InputError(
                        f"The transform {self.texts[min(i, len(self.texts) - 1)]} has no finite "
                        f"value at {names[i]} = {value:.12g}, point {first + wrong.argmax() + 1:,} "
                        f"of the series. Change it, or make such values gaps with "
                        f"missing={value:.12g} (--missing={value:.12g})."
                    )
            result.add(y)
        return replace(source, x=result.finish())
