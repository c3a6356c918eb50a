import os
import signal
import threading
import time
from contextlib import closing

import pytest

from kustream.core.errors import LibraryError
from kustream.system.isolation import Isolated, map_isolated


def misbehave(task):
    if task == "hang":
        time.sleep(60)
    if task == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if task == "library":
        raise LibraryError("damaged")
    return 12 // task


@pytest.mark.faults
@pytest.mark.parametrize("jobs", [1, 3])
def test_a_hang_a_crash_and_a_bug_each_cost_one_task(jobs):
    results = map_isolated(misbehave, [1, "hang", 2, "crash", 3, 0, 4], jobs=jobs, timeout=2)
    assert [getattr(result, "cause", result) for _, result in results] == [12, "timeout", 6, "crash", 4, "internal", 3]


def test_an_error_that_is_not_the_granules_ends_the_run():
    with pytest.raises(LibraryError, match="damaged"):
        list(map_isolated(misbehave, [1, "library"], jobs=2))


def dies_while_sending(size):
    if size:
        threading.Timer(0.3, os.kill, [os.getpid(), signal.SIGKILL]).start()
    return bytes(size)


def test_a_child_that_dies_in_the_middle_of_its_result_costs_only_that_task():
    with closing(Isolated(dies_while_sending, 30, "fork")) as child:
        child.submit(10**7)  # Far more than the pipe holds, and nobody reads it yet.
        child._process.join(30)
        assert child.result().cause == "crash"
        child.submit(0)
        assert child.result() == b""
