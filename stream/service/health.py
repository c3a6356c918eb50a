"""Whether a service's loops run and what they depend on works, served over HTTP with the metrics."""

import errno
import json
import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import ThreadingHTTPServer

from prometheus_client import CollectorRegistry, MetricsHandler

from kustream.core.errors import ConfigError
from kustream.stream.config.config import MetricsSection

log = logging.getLogger("kustream.stream.health")

STUCK_AFTER_SECONDS = 180.0
"""Longer than any call to the bus can block."""
SPARE_PORTS = 31


class Health:
    """Each loop has its own view of each component."""

    def __init__(self) -> None:
        self._beats: dict[str, float] = {}
        self._problems: dict[str, str | None] = {}

    def beat(self, loop: str) -> None:
        self._beats[loop] = time.monotonic()

    def forget(self, loop: str) -> None:
        """The loop has ended as it should."""
        self._beats.pop(loop, None)

    def report(self, loop: str, component: str, problem: str | None) -> str | None:
        """Record a component's problem, or None if it works. Returns what was recorded before."""
        before, self._problems[f"{loop}.{component}"] = self._problems.get(f"{loop}.{component}"), problem
        return before

    def stuck(self) -> dict[str, str]:
        silent = {loop: time.monotonic() - beat for loop, beat in self._beats.copy().items()}
        return {loop: f"stuck for {age:.0f} s" for loop, age in silent.items() if age > STUCK_AFTER_SECONDS}

    def unready(self) -> dict[str, str]:
        problems = self._problems.copy() or {"service": "starting"}
        return self.stuck() | {name: problem for name, problem in problems.items() if problem}

    def problems(self) -> list[str]:
        """What makes the service unready, as sentences, apart from its start."""
        stuck = [f"its {loop} is {problem}" for loop, problem in self.stuck().items()]
        reported = [problem for problem in self._problems.copy().values() if problem and problem != "starting"]
        return list(dict.fromkeys(stuck + reported))


@contextmanager
def serve_http(section: MetricsSection, registry: CollectorRegistry, health: Health, *, exact: bool) -> Iterator[int]:
    """Serve /metrics, /healthz and /readyz, and yield the port.

    Unless `exact`, a port in use gives way to the next, so that the services of one machine can share a file.
    """

    class Handler(MetricsHandler.factory(registry)):  # type: ignore[misc]
        timeout = 10

        def do_GET(self) -> None:
            route = self.path.partition("?")[0]
            if route == "/metrics":
                super().do_GET()
            elif check := {"/healthz": health.stuck, "/readyz": health.unready}.get(route):
                problems = check()
                self.send_response(503 if problems else 200)
                self.send_header("Content-Type", "application/json")
                self.end_headers()
                self.wfile.write(json.dumps({"ok": not problems, "problems": problems}).encode())
            else:
                self.send_error(404, "try /metrics, /healthz or /readyz")

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in section.host else socket.AF_INET

        def handle_error(self, request: object, client_address: object) -> None:
            log.debug("an HTTP request failed", exc_info=True)

    last = section.port if exact else min(section.port + SPARE_PORTS, 65535)
    for port in range(section.port, last + 1):
        try:
            server = Server((section.host, port), Handler)
            break
        except OSError as error:
            if error.errno != errno.EADDRINUSE or port == last:
                raise ConfigError(f"`metrics`: cannot listen on {section.host}:{port}: {error.strerror}") from None
    moved = f" ({section.port} is in use)" if port != section.port else ""
    log.info("metrics on http://%s:%d/metrics%s", section.host, server.server_port, moved)
    threading.Thread(target=server.serve_forever, name="http", daemon=True).start()
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()
