"""Make kafka-python clients from the `kafka:` section."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import KafkaConfigurationError, KafkaError

from kustream.core.errors import ConfigError
from kustream.stream.bus.bus import Outage
from kustream.stream.config.config import KafkaSection
from kustream.stream.config.config_file import suggestion

TIMEOUT_MS = 10_000

_DEFAULTS = {
    "client_id": "kustream",
    "bootstrap_timeout_ms": 5000,
    "reconnect_backoff_max_ms": 2000,
    "metrics_enabled": False,
    "max_block_ms": TIMEOUT_MS,
    "delivery_timeout_ms": 45_000,
    "session_timeout_ms": 10_000,
    "heartbeat_interval_ms": 2000,
    # One record per batch: results fill a batch anyway, and Tansu reports a wrong end offset after a longer one.
    "batch_size": 1,
}
_FIXED = {"acks": -1, "enable_auto_commit": False, "auto_offset_reset": "earliest"}
"""Delivery rests on these."""
_RESERVED = {*_FIXED, "bootstrap_servers", "group_id", "transactional_id", "kafka_client"}


class Clients:
    """Each client gets the options that it knows."""

    def __init__(self, section: KafkaSection) -> None:
        known = {*KafkaProducer.DEFAULT_CONFIG, *KafkaConsumer.DEFAULT_CONFIG, *KafkaAdminClient.DEFAULT_CONFIG}
        for key in section.client:
            if key in _RESERVED:
                raise ConfigError(f"`kafka.client.{key}` is set by kustream itself; remove it")
            if key not in known:
                raise ConfigError(f"unknown key `kafka.client.{key}`{suggestion(key.replace('.', '_'), known)}")
        given = {key: _resolve(key, value) for key, value in section.client.items()}
        self._servers = [server.strip() for entry in section.bootstrap_servers for server in entry.split(",")]
        self._options = _DEFAULTS | given | _FIXED | {"bootstrap_servers": self._servers}

    def make(self, kind: Any, **options: Any) -> Any:
        """A connected producer, consumer or admin client."""
        known = {key: value for key, value in (self._options | options).items() if key in kind.DEFAULT_CONFIG}
        with ExitStack() as on_failure:
            # A constructor that cannot reach the broker leaves its I/O thread and sockets behind, on every attempt.
            def network(**settings: Any) -> Any:
                return on_failure.enter_context(closing(kind.DEFAULT_CONFIG["kafka_client"](**settings)))

            try:
                client = kind(**known | {"kafka_client": network})
            except (KafkaConfigurationError, AssertionError, TypeError, ValueError) as error:
                raise ConfigError(f"`kafka`: {self._without_secrets(error)}") from None
            on_failure.pop_all()
        return client

    @contextmanager
    def outages(self, reset: Callable[[], None]) -> Iterator[None]:
        """Turn a client's failure into an `Outage`, after `reset` has dropped the client for a fresh start."""
        try:
            yield
        except (KafkaError, OSError) as error:
            reset()
            raise Outage(f"Kafka at {','.join(self._servers)}: {self._without_secrets(error)}") from None

    def _without_secrets(self, error: Exception) -> str:
        text = str(error) or type(error).__name__
        for key, value in self._options.items():
            if value and ("password" in key or "proxy" in key):
                text = text.replace(str(value), "***")
        return text


def _resolve(key: str, value: Any) -> Any:
    """An option's value. `{env: NAME}` and `{file: PATH}` keep a secret out of the configuration."""
    if key == "api_version" and isinstance(value, list | str):
        parts = value.split(".") if isinstance(value, str) else value
        if not all(str(part).isdigit() for part in parts):
            raise ConfigError("`kafka.client.api_version` must be a list of numbers, such as [2, 8]")
        return tuple(map(int, parts))
    if key.startswith("ssl_") and key.endswith("file") and isinstance(value, str) and not os.path.isfile(value):
        raise ConfigError(f"`kafka.client.{key}`: no such file: {value}")
    if not isinstance(value, dict):
        return value
    match value:
        case {"env": str(name)} if len(value) == 1:
            if name not in os.environ:
                raise ConfigError(f"`kafka.client.{key}`: the environment variable {name} is not set")
            return os.environ[name]
        case {"file": Path() as path} if len(value) == 1:
            try:
                return path.read_text("utf-8-sig").rstrip("\r\n")
            except (OSError, UnicodeDecodeError):
                raise ConfigError(f"`kafka.client.{key}`: cannot read {path} as text") from None
    raise ConfigError(f"`kafka.client.{key}` must be a plain value, {{env: NAME}} or {{file: PATH}}")
