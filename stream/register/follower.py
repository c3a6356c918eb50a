"""Bring the register up to date from the bus, and compare the two."""

import functools
import itertools
import logging
from collections.abc import Callable, Iterator, Sequence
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
from kustream.stream.register.unanswered import ProductsUnknown, settle

log = logging.getLogger("kustream.stream.register")

REGISTERED_TOPICS = (*NOTICE_TOPICS, Topic.DONE, Topic.FAILED, Topic.CONTROL)
UNKNOWN_WITHOUT = {
    Topic.GRANULES: "live granules that other machines have queued are not known",
    Topic.REPLAY: "replays that other machines have queued are not known",
    Topic.CONTROL: "cancelled replays and dismissed dead letters are not known",
}
"""The topics that the register can do without, and what it then lacks."""
_RECORDS_AT_ONCE = 2000
_SHORT_BACKLOG = 1000


@functools.cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def catch_up(register: Register, bus: Bus, between: Callable[[], None] = lambda: None) -> dict[Topic, Denied]:
    """Take in all that is new.

    It goes on without the notices and decisions that it may not read, but warns of each such topic and returns it.
    """
    denials = {}
    for topic in REGISTERED_TOPICS:
        try:
            records = bus.read_from(topic, register.positions(topic))
            while batch := list(itertools.islice(records, _RECORDS_AT_ONCE)):
                register.take(batch)
                between()
        except Denied as denial:
            if topic not in UNKNOWN_WITHOUT:
                raise
            _warn_once(f"{UNKNOWN_WITHOUT[topic]}: {denial}")
            denials[topic] = denial
    return denials


def missing_topics(bus: Bus, topics: Sequence[Topic] = (*NOTICE_TOPICS, Topic.DONE, Topic.FAILED)) -> str | None:
    """For a command that only reads, to which a topic that does not exist looks empty."""
    names = []
    for topic in topics:
        with suppress(Denied):  # Whoever reads the topic reports that.
            names += bus.missing([topic])
    if not names:
        return None
    what = f"topic {names[0]} does" if len(names) == 1 else f"topics {', '.join(names)} do"
    return (
        f"the {what} not exist, and may not be created by a command that only reads: check `topic_prefix`, or start "
        "the services with the right Create"
    )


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
            if not create and (problem := missing_topics(bus)):
                _warn_once(problem)
        except Outage as error:
            if not even_if_stale:
                raise
            log.warning("%s; this is what was on record before", error)
        yield register, bus


def _update(register: Register, bus: Bus, config: Config) -> None:
    catch_up(register, bus)
    import_ledger(register, config)
    settle_unanswered(register, bus, config)


def settle_unanswered(register: Register, bus: Bus, config: Config) -> None:
    """Decide on the jobs that have no result and no waiting notice, and that no watcher here will send again."""
    has_watcher = bool(config.state and (config.state / "watcher.sqlite").exists())
    for topic in NOTICE_TOPICS:
        if all(notice and has_watcher for notice in register.unfinished(topic).values()):
            continue
        try:
            _, jobs, denials = _unanswered(register, bus, topic, config.group)
            if not (topic == Topic.REPLAY and Topic.CONTROL in denials):  # Or else they may have been cancelled.
                settle(register, config, [job for job, notice in jobs.items() if not (notice and has_watcher)])
        except (Denied, ProductsUnknown) as error:
            _warn_once(f"granules that are listed as queued may be lost: {error}")


def open_dead_letters(register: Register, bus: Bus, config: Config) -> list[DeadLetter]:
    """The failures that still need an operator, oldest first."""
    if stored := register.open_dead_letters():
        try:
            offsets = bus.lag(Topic.FAILED, retry_group(config.group)).stored
            positions = [(dead_letter.id, partition, offset) for dead_letter, partition, offset in stored]
            register.close_dead_letters(retried_dead_letters(positions, offsets), "retried")
            stored = register.open_dead_letters()
        except Denied as denial:
            _warn_once(f"dead letters that were retried elsewhere may be listed as open: {denial}")
    return [dead_letter for dead_letter, _, _ in stored]


def lost_notices(register: Register, bus: Bus, topic: Topic, group: str) -> tuple[Lag, list[Notice]]:
    """The group's lag, and the notices sent from here that are neither answered nor waiting on the bus."""
    lag, jobs, _ = _unanswered(register, bus, topic, group)
    return lag, [Notice.decode(notice) for notice in jobs.values() if notice]


def _unanswered(
    register: Register, bus: Bus, topic: Topic, group: str
) -> tuple[Lag, dict[str, bytes | None], dict[Topic, Denied]]:
    """The group's lag, the jobs that are neither answered nor waiting, and the topics that could not be read.

    A worker publishes its result before it commits the notice. So we read the waiting notices first and the results
    second: a job that is finished meanwhile shows up in one of the two.
    """
    before, lag = register.unfinished(topic), bus.lag(topic, group)
    if not before or lag.problem or not (lag.lost or lag.count < min(len(before), _SHORT_BACKLOG)):
        return lag, {}, {}
    for record in bus.read_from(topic, lag.committed):
        with suppress(GranuleError):
            before.pop(Notice.decode(record.value).id, None)
    denials = catch_up(register, bus)
    missing = {job: notice for job, notice in register.unfinished(topic).items() if before.get(job, b"") == notice}
    return lag, missing, denials
