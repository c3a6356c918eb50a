"""Apply the retention: by hand, and now and then inside a service, which also reports how full its disks are."""

import logging
import os
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import closing

from kustream.core.errors import KustreamError
from kustream.sources.connect import open_store
from kustream.stream.config.config import Config
from kustream.stream.operations.retention import Pruned, prune_downloads, prune_products
from kustream.stream.operations.state_retention import prune_state
from kustream.stream.operations.status import disks
from kustream.stream.register.state_folder import existing_register
from kustream.stream.service.loop import PROBE_SECONDS, Service

log = logging.getLogger("kustream.stream.retention")

_CPU_SHARE = 0.002
"""Of one core. The more files there are to list, the less often they are pruned."""
_LONGEST_PAUSE_SECONDS = 3600.0


def prune(config: Config, kinds: Collection[str], *, dry_run: bool = False) -> Iterator[Pruned]:
    """Files go first, since records cannot be written on a disk that is full."""
    if "downloads" in kinds:
        yield from prune_downloads(config, dry_run=dry_run)
    if "products" in kinds:
        yield from prune_products(config, dry_run=dry_run)
    limit = config.retention.products
    must_mark = "products" in kinds and config.products and (limit.days or limit.gb) and not dry_run
    if config.state and os.path.isdir(config.state) and (must_mark or "state" in kinds):
        with closing(existing_register(config)) as register:
            if must_mark:
                listed, files = time.time(), open_store(config.need_location("products")).list()
                register.mark_pruned((file.name for file in files), listed)
            if "state" in kinds:
                yield from prune_state(config, register, dry_run=dry_run)


class Housekeeper:
    """It has its own thread, so a slow disk holds up no granule, and it only warns when it cannot work."""

    def __init__(self, service: Service, *, watches: bool, works: bool) -> None:
        self._service, self._closing = service, threading.Event()
        kinds = ["products", "downloads"] * works + ["state"] * watches
        self._due = dict.fromkeys(kinds, 0.0)
        self._problems: dict[str, str] = {}

    def start(self) -> None:
        threading.Thread(target=self._run, name="housekeeper", daemon=True).start()

    def _run(self) -> None:
        while True:
            self.step()
            if self._closing.wait(PROBE_SECONDS):
                return

    def step(self) -> None:
        metrics = self._service.metrics
        for key, _, free, total in disks(self._service.config):
            metrics.disk_free.labels(key).set(free)
            metrics.disk_size.labels(key).set(total)
        for kind in [kind for kind, due in self._due.items() if due <= time.monotonic()]:
            began = time.thread_time()
            self._prune(kind)
            pause = _LONGEST_PAUSE_SECONDS if kind == "state" else (time.thread_time() - began) / _CPU_SHARE
            self._due[kind] = time.monotonic() + min(pause, _LONGEST_PAUSE_SECONDS)

    def _prune(self, kind: str) -> None:
        try:
            for pruned in prune(self._service.config, [kind]):
                self._service.metrics.pruned.labels(pruned.kind).inc(pruned.number)
                log.info("pruned %s", pruned.what)
            self._problems.pop(kind, None)
        except (KustreamError, OSError) as error:
            if self._problems.get(kind) != str(error):
                log.warning("cannot prune the %s: %s", kind, error)
            self._problems[kind] = str(error)

    def close(self) -> None:
        self._closing.set()
