import subprocess
import sys
from unittest.mock import Mock

import psutil
import pytest

import bayes_langevin as bl
from bayes_langevin import ram

LIMITED = """
import psutil, pytest, bayes_langevin as bl
model, truth = bl.Model.load("ou"), {"gamma": 1, "Q": 1}
fit = bl.fit(model, bl.simulate(model, truth, 500, 0.1, seed=1), "exact")
bl.sample(fit, seed=1, progressbar=False)
process = psutil.Process()
process.rlimit(psutil.RLIMIT_AS, [process.memory_info().vms + 5 * 10**8] * 2)
with pytest.raises(bl.InputError, match="GB are free. Simulate a shorter one"):
    bl.simulate(model, truth, 10**8, 0.1)
with pytest.raises(bl.InputError, match="GB are free. Ask for fewer draws"):
    bl.sample(fit, 10**6)
assert len(bl.simulate(model, truth, 10**7, 0.1).x) == 10**7
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_under_a_limit_what_fits_is_done_and_the_rest_is_refused():
    subprocess.run([sys.executable, "-c", LIMITED], check=True)


def test_running_out_during_the_work_is_refused_in_the_same_way():
    refusal = pytest.raises(bl.InputError, match="This would take more memory than is free")
    with refusal, ram.within_memory(0, "This", "Less"):
        bytearray(2**60)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """With 50 GB free, 5 GB of swap, a process of 1 GB, and control groups in a folder."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: Mock(available=50 * 10**9))
    monkeypatch.setattr(psutil, "swap_memory", lambda: Mock(free=5 * 10**9))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: Mock(rss=10**9, vms=10**9))
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(ram, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(ram, "_CGROUPS", tmp_path)
    return tmp_path


@pytest.mark.usefixtures("machine")
def test_swap_counts_only_if_the_system_can_tell_it(monkeypatch):
    assert ram.free_memory() == 55 * 10**9
    failure = RuntimeError("PdhAddEnglishCounterW failed")
    monkeypatch.setattr(psutil, "swap_memory", Mock(side_effect=failure))
    assert ram.free_memory() == 50 * 10**9


@pytest.mark.parametrize("limited", ["slurm/job:1/step", "slurm/job:1", ""])
@pytest.mark.parametrize(
    ("controllers", "file", "unlimited"),
    [("", "memory.max", "max"), ("memory", "memory.limit_in_bytes", 2**63 - 4096)],
    ids=["v2", "v1"],
)
@pytest.mark.skipif(sys.platform == "win32", reason="a folder's name holds a colon")
def test_the_least_limit_of_the_own_cgroup_and_its_parents_holds(
    limited, controllers, file, unlimited, machine
):
    (machine / "own").write_text(f"3:cpu:/other\n0:{controllers}:/slurm/job:1/step\n")
    limits = {"slurm/job:1/step": unlimited, "slurm": 8 * 10**9, "other": 10, limited: 4 * 10**9}
    for group, limit in limits.items():
        (machine / controllers / group).mkdir(parents=True, exist_ok=True)
        (machine / controllers / group / file).write_text(f"{limit}\n")
    assert ram.free_memory() == 3 * 10**9
