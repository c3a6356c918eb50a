"""A watcher and a worker that run step by step in the test's own process, on a clock that the test moves.

Minutes of retries take milliseconds. Nothing here can hang, crash or be killed: those tests start real processes.
"""

import copy
import functools
import json
import threading
import time
from contextlib import closing, contextmanager

import pytest

from kustream.core.errors import KustreamError
from kustream.correction.pipeline import correct_granule
from kustream.hdf5.container import open_regular
from kustream.products.product import encode_product
from kustream.sources import download
from kustream.stream.bus import sqlite_bus
from kustream.stream.register.follower import current_register, open_dead_letters
from kustream.stream.register.listing import granule_lines
from kustream.stream.replay.ledger import replayed_paths
from kustream.stream.service import roots
from kustream.stream.service.loop import PROBE_SECONDS, Service
from kustream.stream.watcher import inbox, rescans
from kustream.stream.watcher.file_events import FileEvents
from kustream.stream.watcher.watcher import Watcher
from kustream.stream.worker import job, worker


class Clock:
    """It stands still but for `sleep`, and for a microsecond at each reading, so that no two readings are equal."""

    def __init__(self):
        self.elapsed, self._wall, self._monotonic = 0.0, time.time(), time.monotonic()

    def sleep(self, seconds):
        self.elapsed += max(seconds, 0)

    def time(self):
        self.sleep(1e-6)
        return self._wall + self.elapsed

    def monotonic(self):
        self.sleep(1e-6)
        return self._monotonic + self.elapsed


class ClockedEvent(threading.Event):
    def wait(self, timeout=None):
        time.sleep(0 if self.is_set() else timeout)
        return self.is_set()


class InProcess:
    """In place of `Isolated`."""

    def __init__(self, function, *_):
        self._function = function

    def submit(self, task):
        self._task = task

    def result(self):
        try:
            return self._function(self._task)
        except (KustreamError, OSError) as error:
            return error

    def is_done(self, _):
        return True

    def start(self):
        pass

    close = start


_products, _files = {}, {}


def correct_once(path, library, settings, stopwatch):
    """These tests send the same few granules again and again, and correcting them would take most of their time."""
    with open_regular(path) as file:
        key = path.name, file.read(), library.manifest.id, settings
    if key not in _products:
        _products[key] = correct_granule(path, library, settings, stopwatch)
    return copy.deepcopy(_products[key])


def encode_once(product):
    if (key := repr(product.attributes)) not in _files:
        _files[key] = encode_product(product)
    return _files[key]


@contextmanager
def fake_clock():
    clock, new_download = Clock(), download.Download.__init__

    def clocked_download(self, *arguments, **options):
        new_download(self, *arguments, **options)
        self.cancelled.wait = functools.partial(ClockedEvent.wait, self.cancelled)

    with pytest.MonkeyPatch.context() as patch:
        for name in ("time", "monotonic", "sleep"):
            patch.setattr(time, name, getattr(clock, name))
        patch.setattr(download.Download, "__init__", clocked_download)
        yield clock


@contextmanager
def station_on(site):
    """On the embedded bus. The inbox is seen through rescans alone, as on a network mount."""
    with fake_clock() as clock, pytest.MonkeyPatch.context() as patch:
        roots._source.cache_clear()  # An earlier test's source would still name that test's server.
        for module in (worker, inbox):
            patch.setattr(module, "Isolated", InProcess)
        patch.setattr(FileEvents, "start", lambda self: None)
        patch.setattr(rescans, "_CPU_SHARE", 1e9)
        patch.setattr(sqlite_bus, "_POLL_SECONDS", 1)
        patch.setattr(job, "correct_granule", correct_once)
        patch.setattr(job, "encode_product", encode_once)
        with closing(Station(site, clock)) as station:
            yield station


class Station:
    """Each service starts at its first step, and reads the site's configuration then."""

    def __init__(self, site, clock):
        self.site, self.clock = site, clock
        self.watcher = self.worker = None
        self.services, self._update_at = {}, 0

    def _service(self, role):
        self.services[role] = Service(self.site.config, ClockedEvent())
        return self.services[role]

    def watch(self):
        if not self.watcher:
            self.watcher, self._update_at = Watcher(self._service("watcher")), 0
            self.watcher.start()
        self.watcher.step()
        if self.clock.elapsed >= self._update_at:
            self.watcher.register_updater.step()
            self._update_at = self.clock.elapsed + 2 * PROBE_SECONDS

    def work(self):
        """Handle one notice, or else wait for a second."""
        if not self.worker:
            self.worker = worker.Worker(self._service("worker"), lambda: replayed_paths(self.site.config))
            self.worker.start()
        return self.worker.step()

    def run(self, seconds, *, watch=True, work=True, until=None, idle_seconds=1):
        """Returns what `until` returned, if that became true in time. A larger `idle_seconds` takes fewer steps."""
        end = self.clock.elapsed + seconds
        while self.clock.elapsed < end:
            began = self.clock.elapsed
            if watch:
                self.watch()
            if not (work and self.work()):
                self.clock.sleep(began + idle_seconds - self.clock.elapsed)
            self.clock.sleep(0.01)
            if until and (result := until()):
                return result
        return None

    def stop(self, role):
        if part := getattr(self, role):
            part.close()
            setattr(self, role, None)

    def close(self):
        self.stop("watcher")
        self.stop("worker")

    def problems(self, role):
        """What /readyz would say."""
        return self.services[role].health.unready()

    def metric(self, role, name, **labels):
        return self.services[role].registry.get_sample_value(f"kustream_{name}", labels)

    def done(self):
        """The names of the granules that were finished, in that order."""
        return [summary.granule for summary in self.site.summaries()]

    def rows(self):
        """What `kustream granules --json` would print."""
        with current_register(self.site.config) as (register, _):
            pieces = granule_lines(register, [], None, as_json=True)
            return [json.loads(line) for piece in pieces for line in piece.splitlines()]

    def states(self):
        return {row["granule"]: row["state"] for row in self.rows()}

    def open_dead_letters(self):
        with current_register(self.site.config) as (register, bus):
            return open_dead_letters(register, bus, self.site.config)
