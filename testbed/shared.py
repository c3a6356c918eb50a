"""Servers that all tests share, even when pytest-xdist runs them in several processes.

The process that pytest was started in owns them. It starts each when a test first asks for it, and stops all at the
end.
"""

import atexit
import os
import pickle
import socket
import socketserver
import tempfile
import threading
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

_ADDRESS = "KUSTREAM_TEST_SERVERS"
_running, _locks, _stack = {}, defaultdict(threading.Lock), ExitStack()
atexit.register(_stack.close)


def shared(start):
    """What the context manager `start(folder)` yields. Both must be fit for pickle."""
    if "PYTEST_XDIST_WORKER" not in os.environ or _ADDRESS not in os.environ:
        return _start_once(start)
    with socket.socket(socket.AF_UNIX) as owner:
        owner.connect(os.environ[_ADDRESS])
        owner.sendall(pickle.dumps(start))
        with owner.makefile("rb") as answers:
            answer = pickle.load(answers)
    if isinstance(answer, Exception):
        raise answer
    return answer


def serve_workers():
    """Answer `shared` in the workers that pytest-xdist is about to start."""
    os.environ[_ADDRESS] = str(_new_folder() / "socket")
    server = socketserver.ThreadingUnixStreamServer(os.environ[_ADDRESS], _Request)
    threading.Thread(target=server.serve_forever, daemon=True).start()


class _Request(socketserver.StreamRequestHandler):
    def handle(self):
        try:
            answer = _start_once(pickle.load(self.rfile))
        except Exception as error:
            answer = RuntimeError(f"a shared server did not start: {error!r}")
        pickle.dump(answer, self.wfile)


def _start_once(start):
    with _locks[start]:
        if start not in _running:
            _running[start] = _stack.enter_context(start(_new_folder()))
        return _running[start]


def _new_folder():
    """Private to this user, and not in pytest's own folder, whose path may be too long for a socket."""
    return Path(_stack.enter_context(tempfile.TemporaryDirectory(prefix="kustream-", ignore_cleanup_errors=True)))
