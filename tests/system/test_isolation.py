import os
import signal
import time

import pytest

from kustream.core.errors import LibraryError
from kustream.system.isolation import map_isolated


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
