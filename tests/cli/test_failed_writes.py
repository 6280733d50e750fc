"""Writes that fail, each in a process of its own, since one that fails under HDF5 is a crash."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ulimit")

SERIES = str(Path(__file__).parents[1] / "reference" / "ou.csv")
SAVING = """
import os, resource, sys, pytest, bayes_langevin as bl
from pathlib import Path
from typer.testing import CliRunner
from bayes_langevin.cli import app
from bayes_langevin.report import page

page.as_png = lambda *_: (bytes(10**5), None)
fit = ["fit", sys.argv[1], "--dt", ".01", "--no-posterior", "--out", ".", "--overwrite", "--model"]
assert CliRunner().invoke(app, [*fit, "vasicek"]).exit_code == 0
contents = lambda: {name: Path(name).read_bytes() for name in os.listdir()}
before, loaded = contents(), bl.load("result.nc")[0]
for limit in (20_000, len(before["report.html"]) - 10_000):  # a figure fails, or only the page
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    done = CliRunner().invoke(app, [*fit, "ou"])
    assert (done.exit_code, done.stderr.count("\\n")) == (2, 1), done.output
    assert "File too large" in done.stderr
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, resource.RLIM_INFINITY))
with pytest.raises(bl.InputError, match="Cannot write result.nc: File too large"):
    bl.save("result.nc", loaded, overwrite=True)
assert contents() == before
"""


def test_a_result_that_does_not_fit_leaves_the_earlier_one_whole(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SAVING, SERIES], cwd=tmp_path, capture_output=True, check=False
    )
    assert (done.returncode, done.stderr.decode()) == (0, "")


@pytest.mark.parametrize("n", [100, 5000], ids=["within the buffer", "beyond it"])
def test_redirected_output_that_does_not_fit_ends_in_one_line(n, tmp_path):
    simulate = f"simulate --model ou --param gamma=1 --param Q=1 --dt 0.1 -n {n}"
    command = f'ulimit -f 1; "{sys.executable}" -m bayes_langevin {simulate} > x.csv'
    done = subprocess.run(["sh", "-c", command], cwd=tmp_path, capture_output=True, check=False)
    [line] = done.stderr.decode().splitlines()
    assert (done.returncode, "Cannot write the output: File too large" in line) == (2, True)


def test_the_folder_is_written_although_nobody_reads_the_output(tmp_path):
    fit = ["fit", SERIES, "--dt", "0.01", "--model", "ou", "--no-posterior", "--out", tmp_path]
    command = [sys.executable, "-m", "bayes_langevin", *fit]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert (process.returncode, (tmp_path / "result.nc").is_file()) == (0, True)
