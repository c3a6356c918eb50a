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
    import tenacity  # It takes a while to load, and work on local files never needs it.

    failures, best = 0, 0

    def wait(state: tenacity.RetryCallState) -> float:
        nonlocal failures, best
        failures, best = 1 if progress() > best else failures + 1, max(best, progress())
        asked: float = getattr(state.outcome and state.outcome.exception(), "retry_after", 0)
        return max(asked, FIRST_DELAY_SECONDS * 2.0 ** (failures - 1))

    def stop(state: tenacity.RetryCallState) -> bool:
        return failures >= ATTEMPTS or state.upcoming_sleep > LONGEST_RETRY_AFTER_SECONDS

    retrying = tenacity.Retrying(sleep, stop, wait, tenacity.retry_if_exception(_may_pass), reraise=True)
    return retrying(action)


def _may_pass(error: BaseException) -> bool:
    if isinstance(error, GranuleError):
        return error.cause == "truncated"  # The server may still be writing it.
    return isinstance(error, SourceError) and not isinstance(error, LoginError)
