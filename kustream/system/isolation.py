"""Run work on granules in child processes, so that a file which hangs or crashes HDF5 costs only itself."""

import collections
import math
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from numbers import Integral
from types import ModuleType
from typing import Any, Generic, Literal, TypeVar

from kustream.core.errors import ConfigError, GranuleError, KustreamError
from kustream.system.tuning import collect_as_usual, reuse_memory

Task = TypeVar("Task")
Result = TypeVar("Result")

DEFAULT_TIMEOUT_SECONDS = 300.0


def may_have_children() -> bool:
    """A worker of `multiprocessing.Pool` or of dask is a daemon, which Python allows none."""
    return not multiprocessing.current_process().daemon


def available_cores() -> int:
    """Cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def job_count(jobs: int | None) -> int:
    """None, 0 and -1 mean one for each core. As in joblib, -2 leaves one core free, and so on."""
    if jobs is not None and not isinstance(jobs, Integral):
        raise ConfigError(f"jobs must be a whole number, not {jobs!r}")
    return int(jobs) if jobs and jobs > 0 else max(1, available_cores() + 1 + (jobs or -1))


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A spawned child would run the user's script again, although it needs nothing from it."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


class Isolated(Generic[Task, Result]):
    """One child process that calls `function` on one task at a time, and is replaced if it dies.

    Forking starts fastest; a parent with network threads or locks of its own must spawn, as must a system with no fork.
    A process that may have no children calls the function itself, and so has no protection from a hang or a crash.
    """

    def __init__(self, function: Callable[[Task], Result], timeout: float, start: Literal["fork", "spawn"]) -> None:
        self._function, self._timeout = function, timeout
        can_fork = hasattr(os, "fork") and "fork" in multiprocessing.get_all_start_methods()
        self._context: Any = multiprocessing.get_context(start if can_fork else "spawn")
        self._starting: Callable[[], Any] = nullcontext if can_fork else _main_hidden
        self._process: BaseProcess | None = None
        self.connection: Connection
        self.deadline = math.inf
        self._own_outcomes: list[Result | KustreamError | OSError] = []

    def start(self) -> None:
        """Make sure that the child runs and has finished importing."""
        if not may_have_children() or (self._process is not None and self._process.is_alive()):
            return
        self.close()
        self.connection, theirs = self._context.Pipe()
        arguments = (theirs, self.connection, self._function, self._timeout, self._context.get_start_method() == "fork")
        process = self._context.Process(target=_serve, args=arguments, daemon=True)
        with self._starting():
            process.start()
        self._process = process
        theirs.close()
        try:
            self.connection.recv()
        except EOFError:
            raise ChildProcessError("the reading process died while starting") from None

    def submit(self, task: Task) -> None:
        """Hand over a task."""
        if not may_have_children():
            self._own_outcomes.append(_call(self._function, task))
            return
        self.start()
        self.connection.send(task)
        self.deadline = time.monotonic() + self._timeout

    def is_done(self, wait_seconds: float) -> bool:
        """Whether `result` would return at once."""
        if self._own_outcomes:
            return True
        left = self.deadline - time.monotonic()
        return self.connection.poll(max(0, min(wait_seconds, left))) or left <= wait_seconds

    def result(self) -> Result | KustreamError | OSError:
        """The function's result or its error."""
        if self._own_outcomes:
            return self._own_outcomes.pop()
        if not self.is_done(self._timeout) or not self.connection.poll():
            self.close()
            return GranuleError("timeout", f"processing timed out after {self._timeout:g} s")
        try:
            outcome: Result | KustreamError | OSError = self.connection.recv()
        except (EOFError, OSError):
            code = self.close() or 0
            how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            return GranuleError("crash", f"the process reading the granule crashed ({how})")
        return outcome

    def close(self) -> int | None:
        """End the child, and return its exit code."""
        if self._process is None:
            return None
        process, self._process = self._process, None
        self.connection.close()
        process.kill()
        process.join(5)  # A process stuck on a dead mount does not even die.
        return process.exitcode


def _serve(
    connection: Connection, parents_end: Connection, function: Callable[[Any], Any], timeout: float, is_forked: bool
) -> None:
    parents_end.close()
    collect_as_usual()
    reuse_memory(is_brief=is_forked)
    # The terminal and systemd signal the whole group; when to stop is the parent's decision.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    alarm = getattr(signal, "alarm", lambda seconds: 0)
    if hasattr(signal, "SIGALRM"):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
    outcome = None
    try:
        while True:
            connection.send(outcome)
            outcome = None
            task = connection.recv()
            alarm(math.ceil(timeout) + 5)  # Ends a hung child whose parent was killed.
            outcome = _call(function, task)
            alarm(0)
    except (EOFError, OSError):
        return


def _call(function: Callable[[Any], Any], task: Any) -> Any:
    try:
        return function(task)
    except (KustreamError, OSError) as error:
        return error
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{os.path.basename(frame.filename)}:{frame.lineno}"
        return GranuleError("internal", f"unexpected {type(error).__name__} at {where}: {error}")


def map_isolated(
    function: Callable[[Task], Result], tasks: Iterable[Task], *, jobs: int, timeout: float = DEFAULT_TIMEOUT_SECONDS
) -> Iterator[tuple[Task, Result | GranuleError]]:
    """Yield each task with its result or its `GranuleError`, in order, from up to `jobs` children.

    Any other error concerns the whole run, and is raised.
    """
    children = [Isolated(function, timeout, "fork") for _ in range(jobs if may_have_children() else 1)]
    idle, waiting = list(children), collections.deque(enumerate(tasks))
    busy: dict[Isolated[Task, Result], tuple[int, Task]] = {}
    finished: dict[int, tuple[Task, Result | KustreamError | OSError]] = {}
    try:
        for next_index in range(len(waiting)):
            while next_index not in finished:
                # Results are held in memory until they are yielded, so children may run only a little ahead.
                while idle and waiting and waiting[0][0] < next_index + 4 * jobs:
                    child = idle.pop()
                    busy[child] = waiting.popleft()
                    child.submit(busy[child][1])
                if may_have_children():
                    wait([child.connection for child in busy], min(child.deadline for child in busy) - time.monotonic())
                for child in [child for child in busy if child.is_done(0)]:
                    index, task = busy.pop(child)
                    finished[index] = task, child.result()
                    idle.append(child)
            task, outcome = finished.pop(next_index)
            if isinstance(outcome, KustreamError | OSError) and not isinstance(outcome, GranuleError):
                raise outcome
            yield task, outcome
    finally:
        for child in children:
            child.close()
