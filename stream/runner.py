"""Run a watcher, a worker or both as one process."""

import contextlib
import functools
import logging
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from prometheus_client import disable_created_metrics

from kustream.core.errors import KustreamError, Outage
from kustream.stream.operations.housekeeper import Housekeeper
from kustream.stream.register.follower import current_register
from kustream.stream.replay.ledger import replayed_paths
from kustream.stream.service.health import serve_http
from kustream.stream.service.loop import Service, Stopped
from kustream.stream.watcher.watcher import Watcher
from kustream.stream.worker.worker import Worker

log = logging.getLogger("kustream.stream.runner")

_GRACE_SECONDS = 10.0


@contextlib.contextmanager
def stop_on_signals(service: Service, exit_status: int) -> Iterator[None]:
    """Let SIGTERM and Ctrl-C stop the service between steps, or end the process with `exit_status` if it is stuck."""
    # A call to a dead broker or mount may not return. Leaving without it is safe: nothing is committed.
    deadline = threading.Timer(_GRACE_SECONDS, os._exit, [exit_status])
    deadline.daemon = True

    def stop(number: int, frame: object) -> None:
        # Setting the event here could deadlock on its lock, which the interrupted code may hold.
        threading.Thread(target=service.stop.set).start()
        with contextlib.suppress(RuntimeError):
            deadline.start()

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        deadline.cancel()
        for number, handler in previous.items():
            signal.signal(number, handler)


def run_service(service: Service, *, watch: bool, work: bool, drain: bool, metrics_port: int | None = None) -> int:
    """Run until stopped or, with `drain`, caught up. Returns the number of dead letters sent."""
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
        # The register must learn of the results now: by the next run the bus may have dropped them.
        with (
            contextlib.suppress(Outage),
            current_register(service.config) if service.config.state else contextlib.nullcontext(),
        ):
            pass
        housekeeper.step()
    if drain and watcher and watcher.problem:
        raise KustreamError(f"granules may have been missed: {watcher.problem}")
    log.info("stopped" if interrupted.is_set() else "caught up")
    return worker.dead_letters if worker else 0
