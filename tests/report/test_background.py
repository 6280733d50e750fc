import os
import sys
import threading
from unittest.mock import Mock

import pytest

from bayes_langevin.report.background import in_background

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def test_a_result_larger_than_the_pipe_comes_from_another_process():
    with in_background(lambda: (os.getpid(), bytes(10**6))) as result:
        process, contents = result()
    assert process != os.getpid()
    assert contents == bytes(10**6)


def test_an_error_of_the_work_is_raised_here():
    with pytest.raises(ZeroDivisionError), in_background(lambda: 1 / 0) as result:
        result()


def test_without_a_fork_the_work_is_done_here(monkeypatch):
    monkeypatch.setattr(os, "fork", Mock(side_effect=OSError(12, "Cannot allocate memory")))
    with in_background(os.getpid) as result:
        assert result() == os.getpid()


def test_an_interruption_leaves_no_process_behind(monkeypatch):
    monkeypatch.setattr(os, "waitpid", wait := Mock(wraps=os.waitpid))
    with pytest.raises(KeyboardInterrupt), in_background(threading.Event().wait):
        raise KeyboardInterrupt
    with pytest.raises(ProcessLookupError):
        os.kill(wait.call_args.args[0], 0)
