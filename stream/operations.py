"""One-off questions and requests to a running system: `status` and `retry`."""

import time
from contextlib import closing
from typing import Any

from kustream.core.errors import GranuleError, LibraryError
from kustream.library_store.manifest import read_manifest
from kustream.stream.bus.bus import Outage, Outgoing, Topic
from kustream.stream.bus.connect import open_bus
from kustream.stream.bus.messages import DeadLetter, Notice, Summary
from kustream.stream.config.config import Config
from kustream.stream.tail import unique_messages
from kustream.stream.watcher.ledger import Ledger

_RECENT_FAILURES = 5
_JOIN_SECONDS = 60.0


def _retry_group(config: Config) -> str:
    return f"{config.group}.retry"


def status(config: Config) -> dict[str, Any]:
    """Backlog, last granule, failures and library."""
    with closing(open_bus(config)) as bus:
        summaries = unique_messages(bus.read(Topic.DONE, last=1), Summary)
        last = max(summaries, key=lambda summary: summary.finished, default=None)
        letters = list(unique_messages(bus.read(Topic.FAILED, last=_RECENT_FAILURES), DeadLetter))
        return {
            "backlog": {
                "live": bus.backlog(Topic.GRANULES, config.group),
                "replay": bus.backlog(Topic.REPLAY, config.group),
            },
            "last_granule": last and last.model_dump(exclude={"batches"}),
            "failures": bus.backlog(Topic.FAILED, _retry_group(config)),
            "recent_failures": [letter.fields() for letter in letters[-_RECENT_FAILURES:]],
            "library": _library_status(config),
        }


def _library_status(config: Config) -> dict[str, Any] | None:
    if config.library is None:
        return None
    try:
        manifest = read_manifest(config.library)
    except LibraryError as error:
        return {"error": str(error)}
    return {"id": manifest.id, "standards": manifest.standards, "updated": manifest.updated}


def retry(config: Config) -> tuple[int, int]:
    """Resend the dead letters that no earlier retry has. Returns how many were resent, and how many could not be."""
    resent, dropped = set(), 0
    with closing(open_bus(config)) as bus, closing(bus.subscribe([Topic.FAILED], _retry_group(config))) as letters:
        # Counting first leaves those that fail again meanwhile for the next retry.
        left, heard = bus.backlog(Topic.FAILED, _retry_group(config)), time.monotonic()
        while left:
            if (record := letters.poll(1, [Topic.FAILED])) is None:
                if time.monotonic() - heard > _JOIN_SECONDS:
                    raise Outage("the dead letters are not forthcoming; is another `retry` running?")
                continue
            letter = next(unique_messages([record], DeadLetter), None)
            if not letter or not letter.original:
                dropped += 1
            elif letter.id not in resent:
                bus.publish([_resend(letter, config)])
                resent.add(letter.id)
            left -= letters.commit(record)
            heard = time.monotonic()
    return len(resent), dropped


def _resend(letter: DeadLetter, config: Config) -> Outgoing:
    try:
        notice = Notice.decode(letter.original)
    except GranuleError:
        # An upgraded worker may understand it.
        return Outgoing(Topic.REPLAY if letter.replayed else Topic.GRANULES, letter.original)
    changes: dict[str, Any] = {"attempt": min(notice.attempt + 1, 2**31 - 1), "arrived": time.time()}
    if config.inbox and config.state and not notice.replay_run and not notice.path.exists():
        # If the file was moved within the inbox, the watcher knows where to.
        with closing(Ledger(config.state)) as ledger:
            if moved := ledger.path_of(notice.id):
                changes["uri"] = (config.inbox / moved).as_uri()
    return notice.model_copy(update=changes).outgoing()
