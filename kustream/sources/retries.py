"""Try a server again, backing off, and for as long as it asks."""

import time
from collections.abc import Callable
from typing import TypeVar

from kustream.core.errors import GranuleError, LoginError, SourceError

Value = TypeVar("Value")

ATTEMPTS = 6
FIRST_DELAY_SECONDS = 0.5
LONGEST_RETRY_AFTER_SECONDS = 600.0


def with_retries(
    action: Callable[[], Value], *, sleep: Callable[[float], None] = time.sleep, progress: Callable[[], int] = int
) -> Value:
    """Raises the last error after `ATTEMPTS` failures in a row. One after which `progress` is at a new high is free."""
    failures, best = 0, 0
    while True:
        try:
            return action()
        except (GranuleError, SourceError) as error:
            failures, best = 1 if progress() > best else failures + 1, max(best, progress())
            delay = max(getattr(error, "retry_after", 0), FIRST_DELAY_SECONDS * 2.0 ** (failures - 1))
            if not _may_pass(error) or failures >= ATTEMPTS or delay > LONGEST_RETRY_AFTER_SECONDS:
                raise
        sleep(delay)


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, GranuleError):
        return error.cause == "truncated"  # The server may still be writing it.
    return isinstance(error, SourceError) and not isinstance(error, LoginError)
