"""One-off questions and requests to a running system: `status` and `retry`."""

import time
from contextlib import closing, suppress
from typing import Any

from kustream.core.errors import GranuleError, LibraryError, SourceError
from kustream.library_store.places import published_manifest
from kustream.stream.bus.bus import Denied, Outgoing, Topic
from kustream.stream.bus.messages import DeadLetter, Notice, Summary
from kustream.stream.config.config import Config
from kustream.stream.register.follower import current_register, open_letters, retry_group
from kustream.stream.tail import unique_messages
from kustream.stream.watcher.ledger import Ledger

_RECENT_FAILURES = 5


def status(config: Config) -> dict[str, Any]:
    """Backlog, last granule, failures and library."""
    with current_register(config) as (register, bus):
        summaries = unique_messages(bus.read(Topic.DONE, last=1), Summary)
        last = max(summaries, key=lambda summary: summary.finished, default=None)
        letters = open_letters(register, bus, config)
        return {
            "backlog": {
                "live": bus.backlog(Topic.GRANULES, config.group),
                "replay": bus.backlog(Topic.REPLAY, config.group),
            },
            "last_granule": last and last.model_dump(exclude={"batches"}),
            "failures": len(letters),
            "recent_failures": [letter.fields() for letter in letters[-_RECENT_FAILURES:]],
            "library": _library_status(config),
        }


def _library_status(config: Config) -> dict[str, Any] | None:
    if config.library is None:
        return None
    try:
        manifest = published_manifest(config.library)
    except (LibraryError, SourceError) as error:
        return {"error": str(error)}
    return {"id": manifest.id, "standards": manifest.standards, "updated": manifest.updated}


def retry(config: Config) -> tuple[int, int]:
    """Resend the open dead letters. Returns how many were resent, and how many could not be."""
    with current_register(config) as (register, bus):
        letters, positions = open_letters(register, bus, config), register.positions(Topic.FAILED)
        for letter in letters:
            if letter.original:
                message, notice = _resend(letter, config)
                bus.publish([message])
                register.sent(filter(None, [notice]))
            register.close_letters([letter.id], "retried")
        if positions:
            with suppress(Denied):
                bus.commit(Topic.FAILED, retry_group(config), positions)
    resent = sum(bool(letter.original) for letter in letters)
    return resent, len(letters) - resent


def _resend(letter: DeadLetter, config: Config) -> tuple[Outgoing, Notice | None]:
    try:
        notice = Notice.decode(letter.original)
    except GranuleError:
        # An upgraded worker may understand it.
        return Outgoing(Topic.REPLAY if letter.replayed else Topic.GRANULES, letter.original), None
    changes: dict[str, Any] = {
        "attempt": min(notice.attempt + 1, 2**31 - 1),
        "arrived": time.time(),
        "waiting_since": None,
    }
    if config.inbox and config.state and not notice.replay_run and not notice.is_remote and not notice.path.exists():
        # If the file was moved within the inbox, the watcher knows where to.
        with closing(Ledger(config.state)) as ledger:
            if moved := ledger.path_of(notice.id):
                changes["uri"] = (config.inbox / moved).as_uri()
    notice = notice.model_copy(update=changes)
    return notice.outgoing(), notice
