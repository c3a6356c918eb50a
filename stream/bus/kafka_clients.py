"""Make kafka-python clients from the `kafka:` section."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, cast

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, codec
from kafka.errors import AuthorizationError, KafkaConfigurationError, KafkaError
from kafka.record import default_records, legacy_records

from kustream.core.errors import ConfigError, Outage
from kustream.stream.bus.bus import Denied, gzip
from kustream.stream.bus.kafka_errors import MayNotCreate, denial, hidden_cause, hint
from kustream.stream.config.config import KafkaSection
from kustream.stream.config.config_file import suggestion

TIMEOUT_MS = 10_000

_DEFAULTS = {
    "client_id": "kustream",
    "bootstrap_timeout_ms": 5000,
    "reconnect_backoff_max_ms": 2000,
    "metrics_enabled": False,
    "allow_auto_create_topics": False,  # The broker would give a topic its own settings in place of ours.
    "max_block_ms": TIMEOUT_MS,
    "metadata_max_age_ms": 30_000,  # How soon a worker hears of added partitions.
    # One record per batch: results fill a batch anyway, and Tansu reports a wrong end offset after a longer one.
    "batch_size": 1,
    "compression_type": "gzip",  # The one codec that a Python consumer reads with no further package.
}
_FIXED = {"acks": -1, "enable_auto_commit": False, "auto_offset_reset": "earliest"}
"""At-least-once delivery depends on these, so the configuration may not change them."""
_RESERVED = {*_FIXED, "bootstrap_servers", "group_id", "transactional_id", "kafka_client"}
_CODECS = {"gzip": "", "snappy": "python-snappy", "lz4": "lz4", "zstd": "zstandard"}
_DELIVERY_MARGIN_MS = 15_000

# kafka-python has no option for the level. At its level 9, compressing an orbit takes longer than correcting it.
default_records.gzip_encode = legacy_records.gzip_encode = gzip


def ask(client: Any, request: Any, node: int | None = None) -> Any:
    """A broker's whole answer to one request, with the error codes that the client's own methods hide."""
    manager = client._client._manager

    async def send() -> Any:
        return await manager.wait_for(manager.send(request, node), TIMEOUT_MS)

    return manager.run(send)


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
        self._options: dict[str, Any] = (
            _DEFAULTS | _compatible_timeouts(given) | given | _FIXED | {"bootstrap_servers": self._servers}
        )
        self.member_id = self._options.pop("group_instance_id", None)
        """Only the consumer that joins the workers' group may use it. Another would be refused, or fence that one."""
        self.delivery_seconds = cast(float, self._options["delivery_timeout_ms"]) / 1000

    def make(self, kind: Any, **options: Any) -> Any:
        """A connected producer, consumer or admin client."""
        known = {key: value for key, value in (self._options | options).items() if key in kind.DEFAULT_CONFIG}
        with ExitStack() as on_failure:
            # A constructor that cannot reach the broker leaves its I/O thread and sockets behind, on every attempt.
            def network(**settings: Any) -> Any:
                made = on_failure.enter_context(closing(kind.DEFAULT_CONFIG["kafka_client"](**settings)))
                # kafka-python accepts this option, but does not pass it on to its metadata.
                made.cluster.config["allow_auto_create_topics"] = known.get("allow_auto_create_topics", False)
                return made

            try:
                client = kind(**known | {"kafka_client": network})
            except (KafkaConfigurationError, AssertionError, TypeError, ValueError) as error:
                raise ConfigError(f"`kafka`: {self._without_secrets(error)}") from None
            on_failure.pop_all()
        return client

    @contextmanager
    def outages(
        self, reset: Callable[[], None], topic_right: str, group: str = "", group_right: str = ""
    ) -> Iterator[None]:
        """Turn a client's failure into an `Outage`, after `reset` has dropped the client for a fresh start.

        The rights are those that the work needs, as Kafka's ACLs name them.
        """
        started, where = time.monotonic(), f"Kafka at {','.join(self._servers)}"
        try:
            yield
        except AuthorizationError as error:
            reset()
            raise Denied(f"{where}: {denial(error, topic_right, group, group_right)}") from None
        except MayNotCreate as error:
            reset()
            raise Denied(f"{where}: {error.args[0]}") from None
        except (KafkaError, OSError) as error:
            reset()
            text = str(error) or type(error).__name__
            if getattr(error, "retriable", True) and (cause := hidden_cause(started)) and cause not in text:
                text += f": {cause}"
            text += hint(text, self._options.get("security_protocol", "PLAINTEXT"))
            raise Outage(f"{where}: {self._without_secrets(text)}") from None

    def _without_secrets(self, error: Exception | str) -> str:
        text = str(error) or type(error).__name__
        for key, value in self._options.items():
            if value and ("password" in key or "proxy" in key):
                text = text.replace(str(value), "***")
        return text


def _compatible_timeouts(given: dict[str, Any]) -> dict[str, Any]:
    """Check the user's options, and choose defaults for the other time-outs that the client accepts beside them."""
    for key, value in given.items():
        if key.endswith("_ms") and (isinstance(value, bool) or not isinstance(value, int | float)):
            raise ConfigError(f"`kafka.client.{key}` must be a number of milliseconds")
    if (name := given.get("compression_type")) is not None:
        if name not in _CODECS:
            raise ConfigError(f"`kafka.client.compression_type` must be one of {', '.join(_CODECS)}, or null for none")
        if not getattr(codec, f"has_{name}")():
            raise ConfigError(f"`kafka.client.compression_type`: {name} needs `pip install {_CODECS[name]}`")
    request_ms = given.get("request_timeout_ms", min(30_000, given.get("delivery_timeout_ms", 45_000) * 2 // 3))
    session_ms = given.get("session_timeout_ms", max(10_000, 3 * given.get("heartbeat_interval_ms", 0)))
    return {
        "request_timeout_ms": request_ms,
        "delivery_timeout_ms": request_ms + given.get("linger_ms", 0) + _DELIVERY_MARGIN_MS,
        "connections_max_idle_ms": max(540_000, 2 * request_ms),
        "session_timeout_ms": session_ms,
        "heartbeat_interval_ms": min(2000, session_ms // 3),
    }


def _resolve(key: str, value: Any) -> Any:
    """An option's value. `{env: NAME}` and `{file: PATH}` keep a secret out of the configuration."""
    if key == "api_version" and isinstance(value, list | str):
        parts = value.split(".") if isinstance(value, str) else value
        if not all(str(part).isdigit() for part in parts):
            raise ConfigError("`kafka.client.api_version` must be a list of numbers, such as [2, 8]")
        return tuple(map(int, parts))
    if key.startswith("ssl_") and key.endswith("file") and isinstance(value, str) and not os.path.isfile(value):
        raise ConfigError(f"`kafka.client.{key}`: no such file: {value}")
    if key == "compression_type" and value == "none":
        return None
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
