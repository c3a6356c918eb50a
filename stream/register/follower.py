"""Bring the register up to date from the bus, and compare the two."""

import itertools
import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

from kustream.core.errors import GranuleError, Outage
from kustream.legacy.state import retried_dead_letters, retry_group
from kustream.stream.bus.bus import NOTICE_TOPICS, Bus, Denied, Lag, Topic
from kustream.stream.bus.connect import open_bus
from kustream.stream.bus.messages import DeadLetter, Notice
from kustream.stream.config.config import Config
from kustream.stream.register.ledger_import import import_ledger
from kustream.stream.register.register import Register
from kustream.stream.register.state_folder import existing_register

log = logging.getLogger("kustream.stream.register")

REGISTERED_TOPICS = (*NOTICE_TOPICS, Topic.DONE, Topic.FAILED, Topic.CONTROL)
_RECORDS_AT_ONCE = 2000
_SHORT_BACKLOG = 1000


def catch_up(register: Register, bus: Bus, between: Callable[[], None] = lambda: None) -> None:
    """Take in all that is new. Notices and decisions only add detail, so they are skipped if they cannot be read."""
    for topic in REGISTERED_TOPICS:
        with suppress(*[Outage] if topic == Topic.CONTROL else [Denied] if topic in NOTICE_TOPICS else []):
            records = bus.read_from(topic, register.positions(topic))
            while batch := list(itertools.islice(records, _RECORDS_AT_ONCE)):
                register.take(batch)
                between()


@contextmanager
def current_register(
    config: Config, *, create: bool = False, even_if_stale: bool = False
) -> Iterator[tuple[Register, Bus]]:
    """For an operator's command: the register, up to date, and the bus. `even_if_stale` only warns if that is down.

    Without `create`, no folder, file or topic is made: a register that does not exist yet is built in memory.
    """
    register = Register(config.state, config.topic_prefix) if create else existing_register(config)
    try:
        with register.database.transaction() as database:
            database.execute("DELETE FROM positions WHERE part < 0")  # Only to learn whether we may write.
    except Outage as error:
        log.warning("%s; going by what is on the bus alone", error)
        register = Register(None, config.topic_prefix)
    with closing(register), closing(open_bus(config, create=create)) as bus:
        try:
            _update(register, bus, config)
        except Outage as error:
            if not even_if_stale:
                raise
            log.warning("%s; this is what was on record before", error)
        yield register, bus


def _update(register: Register, bus: Bus, config: Config) -> None:
    catch_up(register, bus)
    import_ledger(register, config)
    for topic in NOTICE_TOPICS:
        with suppress(Denied):
            if None in register.unfinished(topic).values():
                lost_notices(register, bus, topic, config.group)  # Also closes jobs whose summaries have expired.


def open_dead_letters(register: Register, bus: Bus, config: Config) -> list[DeadLetter]:
    """The failures that still need an operator, oldest first."""
    if stored := register.open_dead_letters():
        with suppress(Denied):
            offsets = bus.lag(Topic.FAILED, retry_group(config.group)).stored
            positions = [(dead_letter.id, partition, offset) for dead_letter, partition, offset in stored]
            register.close_dead_letters(retried_dead_letters(positions, offsets), "retried")
            stored = register.open_dead_letters()
    return [dead_letter for dead_letter, _, _ in stored]


def lost_notices(register: Register, bus: Bus, topic: Topic, group: str) -> tuple[Lag, list[Notice]]:
    """The group's lag, and the notices sent from here that are neither answered nor waiting on the bus.

    A worker publishes its result before it commits the notice. So we read the waiting notices first and the results
    second: a job that is finished meanwhile shows up in one of the two.
    """
    before, lag = register.unfinished(topic), bus.lag(topic, group)
    if not before or lag.problem or not (lag.lost or lag.count < min(len(before), _SHORT_BACKLOG)):
        return lag, []
    for record in bus.read_from(topic, lag.committed):
        with suppress(GranuleError):
            before.pop(Notice.decode(record.value).id, None)
    catch_up(register, bus)
    missing = {job: notice for job, notice in register.unfinished(topic).items() if before.get(job, b"") == notice}
    if not lag.lost:
        register.assume_done(job for job, notice in missing.items() if notice is None)
    return lag, [Notice.decode(notice) for notice in missing.values() if notice]
