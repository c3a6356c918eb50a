"""Close dead letters: send them again, or dismiss them."""

import logging
import time
from contextlib import closing
from typing import Any

from kustream.core.errors import ConfigError, GranuleError, Outage
from kustream.legacy.state import retry_group, retry_offsets
from kustream.stream.bus.bus import Bus, Denied, Outgoing, Topic
from kustream.stream.bus.messages import DeadLetter, Decision, Notice, short_hash
from kustream.stream.config.config import Config
from kustream.stream.config.config_file import suggestion
from kustream.stream.register.follower import current_register, open_dead_letters
from kustream.stream.register.listing import name_matches
from kustream.stream.register.register import Register
from kustream.stream.register.state_folder import require_state
from kustream.stream.watcher.ledger import Ledger

log = logging.getLogger("kustream.stream.register")

_DISMISSED_AT_ONCE = 5000


def close_dead_letters(
    config: Config, causes: list[str], pattern: str | None, *, dismiss: bool
) -> tuple[list[DeadLetter], int]:
    """Resend or dismiss the open dead letters that have one of `causes`, if any are given, and a name that fits.

    Returns those, and how many stay open.
    """
    require_state(config)
    with current_register(config, create=True) as (register, bus):
        dead_letters = open_dead_letters(register, bus, config)
        chosen = _choose(dead_letters, causes, pattern)
        if dismiss:
            _dismiss([dead_letter.id for dead_letter in chosen], register, bus)
        else:
            for dead_letter in chosen:
                _retry(dead_letter, config, register, bus)
        still_open = [(partition, offset) for _, partition, offset in register.open_dead_letters()]
        if offsets := retry_offsets(register.positions(Topic.FAILED), still_open):
            try:
                bus.commit(Topic.FAILED, retry_group(config.group), offsets)
            except Denied as denial:
                log.warning("other machines may list these dead letters as open: %s", denial)
    return chosen, len(dead_letters) - len(chosen)


def _choose(dead_letters: list[DeadLetter], causes: list[str], pattern: str | None) -> list[DeadLetter]:
    for cause in set(causes) - {*GranuleError.CAUSES, *(each.cause for each in dead_letters)}:
        known = ", ".join(GranuleError.CAUSES)
        raise ConfigError(f"unknown cause `{cause}`{suggestion(cause, GranuleError.CAUSES)}; there are {known}")
    names = name_matches("*" if pattern is None else pattern, (each.granule or "" for each in dead_letters))
    return [each for each in dead_letters if (not causes or each.cause in causes) and (each.granule or "") in names]


def _dismiss(ids: list[str], register: Register, bus: Bus) -> None:
    register.close_dead_letters(ids, "dismissed")
    batches = [ids[start : start + _DISMISSED_AT_ONCE] for start in range(0, len(ids), _DISMISSED_AT_ONCE)]
    try:
        bus.publish([Decision(id=short_hash(batch), dismissed_letters=batch).outgoing() for batch in batches])
    except Outage as error:
        log.warning("dismissed on this machine only: %s", error)


def _retry(dead_letter: DeadLetter, config: Config, register: Register, bus: Bus) -> None:
    if dead_letter.original:
        message, notice = _next_attempt(dead_letter, config)
        bus.publish([message])
        register.sent([notice] if notice else [])
    register.close_dead_letters([dead_letter.id], "retried")


def _next_attempt(dead_letter: DeadLetter, config: Config) -> tuple[Outgoing, Notice | None]:
    try:
        notice = Notice.decode(dead_letter.original)
    except GranuleError:
        # An upgraded worker may understand it.
        return Outgoing(Topic.REPLAY if dead_letter.replayed else Topic.GRANULES, dead_letter.original), None
    changes: dict[str, Any] = {
        "attempt": min(notice.attempt + 1, 2**31 - 1),
        "arrived": time.time(),
        "waiting_since": None,
        "retry_at": None,
    }
    if config.inbox and config.state and not notice.replay_run and not notice.is_remote and not notice.path.exists():
        # If the file was moved within the inbox, the watcher knows where to.
        with closing(Ledger(config.state)) as ledger:
            if moved := ledger.path_of(notice.id):
                changes["uri"] = (config.inbox / moved).as_uri()
    notice = notice.model_copy(update=changes)
    return notice.outgoing(), notice
