"""What the watcher, the worker and replay share: a bus, a stop signal, and retrying through outages."""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import dataclass, field
from typing import TypeVar

from prometheus_client import CollectorRegistry

from kustream.core.errors import Outage
from kustream.stream.bus.bus import Lag, Outgoing, Topic
from kustream.stream.bus.connect import open_bus
from kustream.stream.config.config import Config
from kustream.stream.service.health import Health
from kustream.stream.service.metrics import MODE_OF, ServiceMetrics
from kustream.system.background import in_background

log = logging.getLogger("kustream.stream.loop")

Value = TypeVar("Value")

STARTING = "starting"
PROBE_SECONDS = 10.0
"""How often an idle loop checks that the bus still answers."""
_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.25, 15.0


class Stopped(Exception):
    """The service was told to stop. What it had not committed will be done again."""


@dataclass
class Service:
    """The state of one process."""

    config: Config
    stop: threading.Event = field(default_factory=threading.Event)
    health: Health = field(default_factory=Health)
    registry: CollectorRegistry = field(default_factory=CollectorRegistry)

    def __post_init__(self) -> None:
        self.metrics = ServiceMetrics(self.registry)
        self.metrics.ready.set_function(lambda: not self.health.unready())


class Loop:
    """One thread of a service."""

    def __init__(self, service: Service, name: str) -> None:
        self.service, self.name = service, name
        self.bus = open_bus(service.config)
        self.while_waiting: Callable[[], None] = lambda: None
        service.health.report(name, "bus", STARTING)

    def beat(self) -> None:
        """Tell /healthz that this thread is not stuck. Raises `Stopped` once the service has been told to stop."""
        self.service.health.beat(self.name)
        if self.service.stop.is_set():
            raise Stopped

    def report(self, component: str, problem: str | None) -> None:
        """Say whether a component works. Only changes are logged."""
        before = self.service.health.report(self.name, component, problem)
        if problem:
            self.service.metrics.retries.labels(component).inc()
            if problem != before:
                log.warning("%s; trying again until it works", problem)
        elif before not in (None, STARTING):
            log.info("the %s works again", component)

    def retry_forever(self, component: str, action: Callable[[], Value]) -> Value:
        """Do something, backing off for as long as an outage prevents it."""
        delay = _FIRST_DELAY_SECONDS
        while True:
            try:
                value = action()
            except (Outage, OSError) as error:
                self.report(component, str(error))
                self.pause(max(delay, getattr(error, "retry_after", 0)))
                delay = min(2 * delay, _LONGEST_DELAY_SECONDS)
            else:
                self.report(component, None)
                return value

    def pause(self, seconds: float) -> None:
        """Wait, staying alive and ready to stop."""
        while seconds > 0:
            self.service.stop.wait(min(seconds, 1))
            seconds -= 1
            self.beat()
            self.while_waiting()

    def wait_for(self, action: Callable[[], Value]) -> Value:
        """Do something that may wait long for a server, staying alive and ready to stop."""
        future = in_background(action)
        while not wait([future], 0.25).done:
            self.beat()
            self.while_waiting()
        return future.result()

    def publish(self, messages: Sequence[Outgoing]) -> None:
        """Return once the bus has acknowledged all of `messages`."""
        self.retry_forever("bus", lambda: self.bus.publish(messages))
        self.service.metrics.count_sent(messages)

    def check_topics(self, topics: Sequence[Topic]) -> None:
        """Warn of topics that were set up in a way that can lose messages."""
        for advice in self.retry_forever("bus", lambda: self.bus.advice(topics)):
            log.warning("%s", advice)

    def report_lost_notices(self, topic: Topic, lag: Lag) -> None:
        if lag.lost:
            self.service.metrics.lost.labels(MODE_OF[topic]).inc(lag.lost)
            why = "they expired unread, or the topic was made anew"
            log.error("at least %d %s notices are lost from the bus: %s", lag.lost, MODE_OF[topic], why)

    def close(self) -> None:
        self.bus.close()
        self.service.health.forget(self.name)
