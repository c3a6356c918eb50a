"""Timing, memory sampling, and a figure with its target."""

import os
import statistics
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil

MIB = 2**20
PAIRS = 7
"""Runs of each side of a ratio. They take turns, so that a slow spell of the machine hits both."""


@dataclass
class Figure:
    name: str
    value: float
    at_most: float | None = None
    at_least: float | None = None
    note: str = ""

    @property
    def is_missed(self):
        return (self.at_most is not None and self.value > self.at_most) or self.value < (self.at_least or 0)

    def __str__(self):
        target = f"<= {self.at_most}" if self.at_most is not None else f">= {self.at_least}" if self.at_least else ""
        verdict = "MISSED" if self.is_missed else "ok" if target else ""
        return f"{self.name:<60} {self.value:>9.4g} {target:<8} {verdict:<6} {self.note}"


def paired_ratio(numerators, denominators):
    """The median ratio of paired runs, and its range as text."""
    ratios = [top / bottom for top, bottom in zip(numerators, denominators, strict=True)]
    return statistics.median(ratios), f"{min(ratios):.3g} to {max(ratios):.3g}"


def best_seconds(action, repeats=5):
    def once():
        started = time.perf_counter()
        action()
        return time.perf_counter() - started

    return min(once() for _ in range(repeats))


def _start(command):
    return subprocess.Popen([str(part) for part in command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def timed(command):
    """Wall and CPU seconds of a whole process, its children included."""
    started, process = time.perf_counter(), _start(command)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = status
    assert status == 0, command
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime


def family(pid):
    parent = psutil.Process(pid)
    return [parent, *parent.children(recursive=True)]


def peak_mib(command, field):
    """The peak of one `smaps_rollup` field, summed over a process and its children, and the wall seconds."""
    started, process, peak = time.perf_counter(), _start(command), 0
    while process.poll() is None:
        with suppress(psutil.Error, OSError, StopIteration):
            peak = max(peak, sum(_rollup_kib(member.pid, field) for member in family(process.pid)))
        time.sleep(0.002 + (time.perf_counter() - started) / 2000)
    assert process.returncode == 0, command
    return peak / 1024, time.perf_counter() - started


def _rollup_kib(pid, field):
    with open(f"/proc/{pid}/smaps_rollup") as lines:
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))
