import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bayes_langevin.backend import loops

OUTER = """
from bayes_langevin.backend.inner import part
from bayes_langevin.backend.loops import loop

@loop
def whole():
    return part()
"""
INNER = """
from bayes_langevin.backend.loops import inlined

@inlined
def part():
    return {}
"""
CALL = "from bayes_langevin.backend.outer import whole as f; print(f(), len(f.stats.cache_hits))"


@pytest.fixture
def folder(tmp_path):
    """A small package with a loop that inlines a function from another file."""
    folder = tmp_path / "bayes_langevin" / "backend"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    shutil.copy(loops.__file__, folder)
    (folder / "outer.py").write_text(OUTER)
    (folder / "inner.py").write_text(INNER.format(1))
    return folder


def value_and_cache_hits(folder, **environment):
    inherited = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    command = [sys.executable, "-B", "-c", CALL]
    printed = subprocess.check_output(command, cwd=folder.parents[1], env=inherited | environment)
    return tuple(map(int, printed.split()))


def test_a_loop_is_cached_until_a_function_that_it_inlines_changes(folder):
    assert value_and_cache_hits(folder) == (1, 0)
    assert value_and_cache_hits(folder) == (1, 1)
    (folder / "inner.py").write_text(INNER.format(2))
    assert value_and_cache_hits(folder) == (2, 0)


def test_a_loop_runs_where_no_folder_is_writable(folder):
    blocked = folder / "__pycache__"
    blocked.touch()  # not even root can make a folder where a file is
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(blocked))
    assert value_and_cache_hits(folder, **homes) == (1, 0)
    assert not list(folder.parents[1].rglob("*.nbi"))


def test_every_loop_of_the_package_is_compiled_in_the_one_way():
    package = Path(loops.__file__).parents[1]
    direct = [path.name for path in package.rglob("*.py") if b"cache=True" in path.read_bytes()]
    assert direct == ["loops.py"]
