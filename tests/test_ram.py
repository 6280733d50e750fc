import subprocess
import sys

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
