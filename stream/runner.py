"""Run a watcher, a worker or both as one process."""

import contextlib
import functools
import logging
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait

from prometheus_client import disable_created_metrics

from kustream.core.errors import KustreamError, Outage
from kustream.stream.bus.bus import Denied
from kustream.stream.config.config import Config
from kustream.stream.operations.housekeeper import Housekeeper
from kustream.stream.operations.newest_scan import restore_newest_scan
from kustream.stream.register.follower import current_register
from kustream.stream.replay.ledger import replayed_paths
from kustream.stream.service.health import serve_http
from kustream.stream.service.heartbeat import Heartbeat
from kustream.stream.service.loop import Service, Stopped
from kustream.stream.watcher.watcher import Watcher
from kustream.stream.worker.worker import Worker
from kustream.system.background import in_background

log = logging.getLogger("kustream.stream.runner")

_GRACE_SECONDS = 10.0
_RESTORE_SECONDS = 1.0
"""So that the first scrape has the newest scan, unless the bus is slow."""


@contextlib.contextmanager
def stop_on_signals(service: Service, exit_status: int) -> Iterator[None]:
    """Let SIGTERM and Ctrl-C stop the service between steps, or end the process with `exit_status` if it is stuck.

    SIGHUP, SIGUSR1 and SIGUSR2, which other daemons take as a request to reload or to reopen a log, are only logged.
    """
    # A call to a dead broker or mount may not return. Leaving without it is safe: nothing is committed.
    deadline = threading.Timer(_GRACE_SECONDS, os._exit, [exit_status])
    deadline.daemon = True

    def begin_to_stop(name: str) -> None:
        service.stop.set()
        log.info("%s: stopping", name)

    # The handlers act on another thread: the code that they interrupt may hold the event's lock, or be writing a log.
    def stop(number: int, frame: object) -> None:
        threading.Thread(target=begin_to_stop, args=[signal.Signals(number).name]).start()
        with contextlib.suppress(RuntimeError):
            deadline.start()

    def go_on(number: int, frame: object) -> None:
        message = f"{signal.Signals(number).name} is ignored; to apply a changed configuration, restart the service"
        threading.Thread(target=log.warning, args=[message]).start()

    handlers = dict.fromkeys((signal.SIGINT, signal.SIGTERM), stop)
    handlers |= dict.fromkeys((signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2), go_on)
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    finally:
        deadline.cancel()
        for number, handler in previous.items():
            signal.signal(number, handler)


def run_service(service: Service, *, watch: bool, work: bool, drain: bool, metrics_port: int | None = None) -> int:
    """Run until stopped or, with `drain`, caught up. Returns the number of dead letters sent."""
    if service.config.state is None:
        return _run_parts(service, watch, work, drain, metrics_port)
    heartbeat, error = Heartbeat(service.config.state, service.health, watches=watch), None
    heartbeat.start()
    try:
        return _run_parts(service, watch, work, drain, metrics_port)
    except BaseException as failure:
        error = str(failure) or type(failure).__name__
        raise
    finally:
        heartbeat.close(has_drained=drain and not error, error=error)


def _record_results(config: Config) -> None:
    """The register must learn of them now: by the next run with --drain, the bus may have dropped them."""
    try:
        with current_register(config, create=True) if config.state else contextlib.nullcontext():
            pass
    except Outage as error:
        # A worker alone need not have the right to read them.
        log.log(logging.INFO if isinstance(error, Denied) else logging.WARNING, "results not yet recorded: %s", error)


def _run_parts(service: Service, watch: bool, work: bool, drain: bool, metrics_port: int | None) -> int:
    watched, interrupted = threading.Event(), threading.Event()
    replayed = functools.partial(replayed_paths, service.config)
    worker = Worker(service, replayed, drain_after=watched.is_set if drain else None) if work else None
    watcher = Watcher(service, drain=drain) if watch else None

    def run(part: Watcher | Worker | None) -> None:
        try:
            if part:
                part.run()
        except Stopped:
            interrupted.set()
        except BaseException:
            service.stop.set()  # Stop the other part too, so that the process ends and is restarted.
            raise
        finally:
            if part is watcher:
                watched.set()

    with contextlib.ExitStack() as stack:
        section = service.config.metrics
        if section.enabled or metrics_port is not None:
            if worker and not drain:
                restoring = in_background(lambda: restore_newest_scan(service.config, worker.metrics))
                wait([restoring], _RESTORE_SECONDS)
            disable_created_metrics()  # type: ignore[no-untyped-call]
            section = section if metrics_port is None else section.model_copy(update={"port": metrics_port})
            stack.enter_context(serve_http(section, service.registry, service.health, exact=metrics_port is not None))
        housekeeper = stack.enter_context(contextlib.closing(Housekeeper(service, watches=watch, works=work)))
        if not drain:
            housekeeper.start()
        watching = stack.enter_context(ThreadPoolExecutor(1, "watcher")).submit(run, watcher)
        run(worker)
        watching.result()
    if drain and interrupted.is_set():
        raise KustreamError("interrupted before it had caught up; run the same command to go on")
    if drain:
        _record_results(service.config)
        housekeeper.step()
    if drain and watcher and watcher.problem:
        raise KustreamError(f"granules may have been missed: {watcher.problem}")
    log.info("stopped" if interrupted.is_set() else "caught up")
    return worker.dead_letters if worker else 0
