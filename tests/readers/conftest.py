import numpy as np
import pytest

import bayes_langevin as bl
from bayes_langevin.data.series import recording_of
from bayes_langevin.data.trajectories import split


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *arguments, **options):
        path = tmp_path / "data.txt"
        if isinstance(content, list):
            content = "".join(f"{line}\n" for line in content)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bl.read(path, *arguments, **options)

    return write_and_read


@pytest.fixture(scope="session")
def x(ou_path):
    """More values than the tail of a file has, so that some go each way through the parser."""
    return np.round(ou_path(120, dt=0.1), 4)


@pytest.fixture(scope="session")
def runs_of():
    return lambda data: {run.labels[0]: run.x[:, 0] for run in split(recording_of(data))}


@pytest.fixture(scope="session")
def table():
    def lines(heading, *columns, separator=","):
        rows = [separator.join(map(str, row)) for row in zip(*columns, strict=False)]
        return [heading, *rows] if heading else rows

    return lines
