"""Logs as text or JSON, one line each, naming the granule that is being processed.

Users filter on the `logger` field, so modules spell out their logger's name, and keep it when they move.
"""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

from kustream.system.files import printable

_granule: ContextVar[str | None] = ContextVar("granule", default=None)


@contextmanager
def about(granule: str | None) -> Iterator[None]:
    """Name this granule on every line that this thread logs meanwhile."""
    token = _granule.set(granule and printable(granule))
    try:
        yield
    finally:
        _granule.reset(token)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        message, granule = super().format(record), _granule.get()
        if self._as_json:
            line = {"time": time, "level": record.levelname.lower(), "logger": record.name, "granule": granule}
            return json.dumps(line | {"message": message})
        return f"{time} {record.levelname:<7} {f'[{granule}] ' if granule else ''}{printable(message, 8000)}"


def configure_logging(form: str = "text", level: str = "info") -> None:
    """Log to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("kustream").setLevel(level.upper())
    # kafka-python logs each failed connection, and at debug level its settings. We report outages ourselves.
    # The HTTP and S3 clients may quote a signed link.
    for name in ("kafka", "urllib3", "botocore"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
