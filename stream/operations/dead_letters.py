"""Close dead letters: send them again, or dismiss them."""

import logging
import time
from contextlib import closing, suppress
from typing import Any

from kustream.core.errors import ConfigError, GranuleError, Outage
from kustream.stream.bus.bus import Bus, Denied, Outgoing, Topic
from kustream.stream.bus.messages import DeadLetter, Decision, Notice, short_hash
from kustream.stream.config.config import Config
from kustream.stream.config.config_file import suggestion
from kustream.stream.register.follower import current_register, open_dead_letters, retry_group
from kustream.stream.register.listing import name_matches
from kustream.stream.register.register import Register
from kustream.stream.watcher.ledger import Ledger

log = logging.getLogger("kustream.stream.register")

_DISMISSED_AT_ONCE = 5000


def close_dead_letters(
    config: Config, causes: list[str], pattern: str | None, *, dismiss: bool
) -> tuple[list[DeadLetter], int]:
    """Resend or dismiss the open letters that have one of `causes`, if any are given, and a name that fits.

    Returns those, and how many stay open.
    """
    with current_register(config) as (register, bus):
        letters = open_dead_letters(register, bus, config)
        for cause in set(causes) - {*GranuleError.CAUSES, *(letter.cause for letter in letters)}:
            raise ConfigError(
                f"unknown cause `{cause}`{suggestion(cause, GranuleError.CAUSES)}; there are "
                f"{', '.join(GranuleError.CAUSES)}"
            )
        names = name_matches("*" if pattern is None else pattern, (letter.granule or "" for letter in letters))
        chosen = [
            letter
            for letter in letters
            if letter.cause in (causes or [letter.cause]) and (letter.granule or "") in names
        ]
        if dismiss:
            _dismiss([letter.id for letter in chosen], register, bus)
        for letter in () if dismiss else chosen:
            if letter.original:
                message, notice = _resend(letter, config)
                bus.publish([message])
                register.sent(filter(None, [notice]))
            register.close_dead_letters([letter.id], "retried")
        # Up to the first letter that stays open, which is how release 1.0.0 counts them.
        positions = register.positions(Topic.FAILED)
        for _, part, place in register.open_dead_letters():
            positions[part] = min(positions[part], place)
        if positions:
            with suppress(Denied):
                bus.commit(Topic.FAILED, retry_group(config), positions)
    return chosen, len(letters) - len(chosen)


def _dismiss(letters: list[str], register: Register, bus: Bus) -> None:
    register.close_dead_letters(letters, "dismissed")
    parts = [letters[start : start + _DISMISSED_AT_ONCE] for start in range(0, len(letters), _DISMISSED_AT_ONCE)]
    try:
        bus.publish([Decision(id=short_hash(part), dismissed_letters=part).outgoing() for part in parts])
    except Outage as error:
        log.warning("dismissed on this machine only: %s", error)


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
