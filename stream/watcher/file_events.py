"""File-system events for the inbox. They only make arrivals prompt; rescans make them certain."""

import logging
import queue
import threading
from pathlib import Path

import watchfiles

log = logging.getLogger("kustream.stream.file_events")

_RESTART_SECONDS = 10.0


class FileEvents:
    """Collects changed paths on a thread of its own."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._changes: queue.SimpleQueue[set[str]] = queue.SimpleQueue()
        self._stop = threading.Event()
        self._listening = threading.Event()
        self._thread = threading.Thread(target=self._listen, name="file-events", daemon=True)

    def start(self) -> None:
        """Returns once events are being collected, so that a scan made next leaves no gap."""
        self._thread.start()
        self._listening.wait(2)

    def _listen(self) -> None:
        while not self._stop.is_set():
            try:
                for changes in watchfiles.watch(
                    self._folder,
                    watch_filter=None,
                    debounce=200,
                    step=50,
                    stop_event=self._stop,
                    rust_timeout=200,
                    yield_on_timeout=True,
                    force_polling=False,
                    ignore_permission_denied=True,
                ):
                    self._listening.set()
                    if changes:
                        self._changes.put({path for _, path in changes})
            except (OSError, RuntimeError, ValueError) as error:
                log.debug("no file events for now: %s", error)
                self._listening.set()
                self._stop.wait(_RESTART_SECONDS)

    def wait(self, timeout: float) -> set[str]:
        """The paths that have changed, as soon as there are any."""
        try:
            paths = self._changes.get(timeout=timeout)
        except queue.Empty:
            return set()
        while not self._changes.empty():
            paths |= self._changes.get()
        return paths

    def close(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(2)
