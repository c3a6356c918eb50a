"""Import kustream once, and fork for each command that a client sends: python -P server.py SOCKET STAND_IN"""

import atexit
import fcntl
import gc
import importlib
import marshal
import multiprocessing
import os
import pkgutil
import runpy
import select
import signal
import socket
import sys
import threading
import time
import traceback
import types
from contextlib import suppress

OTHER_PACKAGES = ("boto3", "matplotlib.backends.backend_agg", "matplotlib.figure", "multiprocessing.popen_spawn_posix")
LEFT_COLD = ("kustream.__main__", "kustream.products.datasets")
"""The second would bring in xarray and pandas. Few commands need them, and they would slow down every fork."""


def import_all(name):
    module = importlib.import_module(name)
    for inner in pkgutil.iter_modules(getattr(module, "__path__", ()), f"{name}."):
        if inner.name not in LEFT_COLD:
            with suppress(ImportError):  # An extra is not installed. The command that needs it will say so.
                import_all(inner.name)


def start_up_settings():
    """The variables that an interpreter reads only as it starts."""
    return {name: value for name, value in os.environ.items() if name.startswith(("PYTHON", "LANG", "LC_", "LD_"))}


def serve(address, stand_in):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # As the command does, before NumPy loads.
    import_all("kustream")
    for name in OTHER_PACKAGES:
        with suppress(ImportError):
            importlib.import_module(name)
    gc.collect()
    gc.freeze()  # A collection in a fork would copy every page that holds an object.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen(64)
        print("ready", flush=True)
        while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
            with listener.accept()[0] as client:
                if os.fork() == 0:
                    try:
                        listener.close()
                        supervise(client, stand_in)
                    finally:
                        os._exit(0)


def supervise(client, stand_in):
    """Start the command, and tell the client its process id and then its exit status."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    request, (lifeline, *received), _, _ = socket.recv_fds(client, 1 << 20, 200)
    arguments, environment, folder, umask, numbers = marshal.loads(request)
    if (pid := os.fork()) == 0:
        client.close()
        die_with_client(lifeline)
        renumber(received, numbers)
        os.chdir(folder)
        os.umask(umask)
        os._exit(run(list(arguments), environment, stand_in))
    for descriptor in (lifeline, *received):
        os.close(descriptor)
    client.send(b"%d" % pid)
    client.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))


def die_with_client(lifeline):
    """The client cannot pass SIGKILL on, so the kernel sends it when the client's end of this pipe closes."""
    kept = fcntl.fcntl(lifeline, fcntl.F_DUPFD, 800)
    os.close(lifeline)
    fcntl.fcntl(kept, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(kept, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(kept, fcntl.F_SETFL, os.O_ASYNC)
    if select.select([kept], [], [], 0)[0]:
        os._exit(1)


def renumber(received, numbers):
    """Give each descriptor the number that it has in the client."""
    moved = [fcntl.fcntl(descriptor, fcntl.F_DUPFD, max(numbers) + 1) for descriptor in received]
    for descriptor in received:
        os.close(descriptor)
    for descriptor, number in zip(moved, numbers, strict=True):
        os.dup2(descriptor, number)
        os.close(descriptor)


def run(arguments, environment, stand_in):
    """Do what `python` does with these arguments, and return its exit status."""
    warm_settings = start_up_settings()
    os.environ.clear()
    os.environ.update(environment)
    is_safe_path = arguments[:1] == ["-P"]
    first, *rest = arguments[is_safe_path:] or ["-"]
    if start_up_settings() != warm_settings or (first.startswith("-") and first not in ("-m", "-c")):
        os.execv(sys.executable, [sys.executable, *arguments])
    time.tzset()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.executable = stand_in  # So the processes that the command starts are warm too.
    multiprocessing.set_executable(stand_in)
    sys.stdin = open(0, closefd=False)  # noqa: SIM115
    sys.stdout = open(1, "w", 1 if os.environ.get("PYTHONUNBUFFERED") else -1, closefd=False)  # noqa: SIM115
    sys.stderr = open(2, "w", 1, errors="backslashreplace", closefd=False)  # noqa: SIM115
    if not is_safe_path:
        sys.path.insert(0, os.getcwd() if first in ("-m", "-c") else os.path.dirname(os.path.abspath(first)))
    status = exit_status_of(first, rest)
    # What the interpreter does as it ends, but for taking every module apart.
    threading._shutdown()
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    return status


def exit_status_of(first, rest):
    try:
        if first == "-m":
            sys.argv = rest
            runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
        elif first == "-c":
            sys.argv = [first, *rest[1:]]
            sys.modules["__main__"] = types.ModuleType("__main__")
            exec(rest[0], vars(sys.modules["__main__"]))
        else:
            sys.argv = [first, *rest]
            runpy.run_path(first, run_name="__main__")
    except SystemExit as end:
        if isinstance(end.code, int | None):
            return end.code or 0
        print(end.code, file=sys.stderr)
        return 1
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


if __name__ == "__main__":
    serve(*sys.argv[1:])
