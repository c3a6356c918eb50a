"""A stand-in for `python` that starts in a few hundredths of a second, with kustream already imported.

A fresh `kustream run` spends over a second on imports, and the tests run hundreds of commands. So `server.py` imports
everything once and forks for each command. `client.py` is what a test starts: it hands its arguments, environment,
folder and open files to the server, passes signals on, and ends as the command ends. A command is still a process of
its own, with its own exit status. Tests of start-up, and those that measure memory, use the real `python`.
"""

import os
import shlex
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from testbed.brokers import wait_until

HERE = Path(__file__).parent
_AS_PYTEST_STARTED = {"env": dict(os.environ), "cwd": os.getcwd()}
"""The server starts inside whichever test needs it first, and must not inherit what that test has changed."""


class WarmProcess:
    """Like `subprocess.Popen` for a warm command, but `pid` is the command's own, not its client's."""

    def __init__(self, command, pid_file, **options):
        self._client = subprocess.Popen(command, env=os.environ | {"WARM_PID_FILE": str(pid_file)}, **options)
        self._pid_file = pid_file

    @property
    def pid(self):
        return int(wait_until(lambda: self._pid_file.exists() and self._pid_file.read_text()))

    def __getattr__(self, name):
        return getattr(self._client, name)


@contextmanager
def warm_programs(folder):
    """Start the server, and yield a folder that holds a `python` and a `kustream` which use it."""
    address, programs = folder / "socket", folder / "bin"
    programs.mkdir()
    client = shlex.join([sys.executable, "-I", "-S", str(HERE / "client.py"), str(address)])
    for name, arguments in (("python", ""), ("kustream", "-P -m kustream")):
        (programs / name).write_text(f'#!/bin/sh\nexec {client} {arguments} "$@"\n')
        (programs / name).chmod(0o755)
    command = [sys.executable, "-P", HERE / "server.py", address, programs / "python"]
    # The server ends when its input does, so it cannot outlive the tests.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, start_new_session=True, **pipes, **_AS_PYTEST_STARTED) as server:
        assert server.stdout.readline() == b"ready\n", "the warm server did not start"
        yield programs
