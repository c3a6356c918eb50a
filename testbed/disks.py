"""A real disk that is small enough to fill."""

import functools
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

from testbed.needs import missing


def _mount(folder, megabytes):
    with suppress(FileNotFoundError):
        command = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
        return subprocess.run(command, capture_output=True).returncode == 0
    return False


@functools.cache
def can_mount():
    with tempfile.TemporaryDirectory() as folder:
        if is_mounted := _mount(Path(folder), 1):
            subprocess.run(["umount", folder], check=True)
    return is_mounted


@contextmanager
def mounted(folder, megabytes):
    folder.mkdir()
    if not _mount(folder, megabytes):
        missing("this user cannot mount a small disk to fill; root can")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(path):
    with suppress(OSError), open(path, "ab", buffering=0) as file:
        while file.write(bytes(1 << 16)):
            pass
