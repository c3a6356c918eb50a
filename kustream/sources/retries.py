"""Try a server again, backing off, and for as long as it asks."""

import time
from collections.abc import Callable
from typing import TypeVar

from kustream.core.errors import GranuleError, LoginError, SourceError
from kustream.sources.rules import FileFailure, IncompleteListing, ListingTooLarge

Value = TypeVar("Value")

ATTEMPTS = 6
FIRST_DELAY_SECONDS = 0.5
LONGEST_RETRY_AFTER_SECONDS = 600.0
_ATTEMPTS_AT_A_WHOLE_LISTING = 3


def with_retries(
    action: Callable[[], Value], attempts: int = ATTEMPTS, *, sleep: Callable[[float], None] | None = None
) -> Value:
    """Raises the last error after `attempts` failures, and at once an error that waiting would not mend."""
    failures = 0
    while True:
        try:
            return action()
        except (GranuleError, SourceError) as error:
            failures += 1
            delay = max(getattr(error, "retry_after", 0), FIRST_DELAY_SECONDS * 2.0 ** (failures - 1))
            if not _is_worth_retrying(error) or failures >= attempts or delay > LONGEST_RETRY_AFTER_SECONDS:
                raise
        (sleep or time.sleep)(delay)


def until_whole(list_all_pages: Callable[[], Value]) -> Value:
    """List again from the first page if the listing is incomplete."""
    for _ in range(_ATTEMPTS_AT_A_WHOLE_LISTING - 1):
        try:
            return list_all_pages()
        except IncompleteListing:
            time.sleep(FIRST_DELAY_SECONDS)
    return list_all_pages()


def _is_worth_retrying(error: GranuleError | SourceError) -> bool:
    if isinstance(error, GranuleError):
        return isinstance(error, FileFailure) or error.cause == "truncated"  # The server may still be writing it.
    return not isinstance(error, LoginError | ListingTooLarge)
