"""JSON."""

import itertools
import json
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from bayes_langevin.errors import InputError
from bayes_langevin.readers.formats.variables import Variable, table_of_variables
from bayes_langevin.readers.request import Request
from bayes_langevin.readers.table import Table

_LARGEST_JSON = 2**27  # bytes, which take ten times as much in memory


def open_json(stream: IO[bytes], request: Request) -> Table | None:
    """Records, one on each line or in a list, or lists by name. None if it is no JSON after all."""
    data = stream.read(_LARGEST_JSON + 1)
    if len(data) > _LARGEST_JSON:
        raise InputError(
            f"It is JSON of more than {_LARGEST_JSON // 2**20} MB, which is the limit. Save it as "
            "Parquet or CSV."
        )
    text = data.decode(request.encoding or "utf-8-sig", "replace")
    try:
        return table_of_variables(dict(_variables(_loaded(text), "")), request)
    except (json.JSONDecodeError, RecursionError) as error:
        first, _, rest = text.partition("\n")
        if first.rstrip().endswith(("}", "]")) and rest.lstrip()[:1].isalnum():
            return None  # such as a line of settings above a table
        raise InputError(
            f"It is JSON, but cannot be read ({error}). Check that it is whole."
        ) from None


def _loaded(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return [json.loads(line) for line in text.split("\n") if line.strip()]


def _variables(content: Any, path: str) -> Iterator[tuple[str, Variable]]:
    """Each list by its path, with records taken apart into their fields."""
    prefix = f"{path}/" if path else ""
    if isinstance(content, dict):
        if len(content) > 2 and all(key[:1].isdigit() for key in content):
            yield from _by_time(content, path)
        elif {"columns", "data"} <= content.keys():  # as pandas splits a table
            columns = dict(
                zip(content["columns"], map(list, zip(*content["data"], strict=True)), strict=True)
            )
            yield from _variables(columns | _times(content.get("index", [])), path)
        elif {"schema", "data"} == content.keys():  # as pandas describes one
            yield from _variables(content["data"], path)
        else:
            for key, value in content.items():
                yield from _variables(value, f"{prefix}{key}")
    elif isinstance(content, list) and {type(row) for row in content} == {dict}:
        is_nested = any(isinstance(cell, dict) for cell in content[0].values())
        frame = pd.json_normalize(content) if is_nested else pd.DataFrame(content, dtype=object)
        for name, column in frame.items():
            yield f"{prefix}{name}", Variable(_vector(column.tolist()))
    elif isinstance(content, list) and {type(row) for row in content} == {list}:
        vectors = [_vector(list(column)) for column in itertools.zip_longest(*content)]
        if vectors and all(vector.dtype.kind in "fi" for vector in vectors):
            yield path, Variable(np.column_stack(vectors))
        else:
            yield from ((f"{prefix}{i}", Variable(vector)) for i, vector in enumerate(vectors))
    elif isinstance(content, list):
        yield path, Variable(_vector(content))


def _times(keys: list[Any]) -> dict[str, list[Any]]:
    """None if the keys only number the rows."""
    return {} if list(map(str, keys[:2])) in ([], ["0", "1"]) else {"time": keys}


def _by_time(content: dict[str, Any], path: str) -> Iterator[tuple[str, Variable]]:
    """Records or single values, each under its time."""
    rows = list(content.values())
    yield from _variables(rows, path if isinstance(rows[0], dict) else path or "x")
    folder = path if isinstance(rows[0], dict) else path.rpartition("/")[0]
    yield from _variables(_times(list(content)), folder)


def _vector(cells: list[object]) -> np.ndarray:
    """Numbers if all are such, and else text."""
    kinds = set(map(type, cells))
    if kinds == {int} and max(map(abs, cells)) < 2**63:  # type: ignore[arg-type]
        return np.array(cells)
    if kinds <= {int, float, type(None)}:
        return np.array(cells, dtype=float)
    return np.array(
        ["" if cell is None or cell != cell else str(cell) for cell in cells], dtype=object
    )
