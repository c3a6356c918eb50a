"""`kustream replay --made-with`: plan the replay that makes one library's products again."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from kustream.core.errors import ConfigError, GranuleError, KustreamError
from kustream.library_store.locations import published_manifest
from kustream.sources.connect import open_source
from kustream.sources.entry import Entry
from kustream.sources.selection import Selection
from kustream.stream.bus.messages import Notice, short_hash
from kustream.stream.config.config import Config
from kustream.stream.operations.gap_filling import FEED, plan_fill
from kustream.stream.register import listing
from kustream.stream.register.follower import current_register
from kustream.stream.register.gaps import from_ms, granule_spans
from kustream.stream.register.listing import ProductRecord
from kustream.stream.register.register import Register
from kustream.stream.register.state_folder import require_state
from kustream.stream.replay.ledger import replayed_paths
from kustream.stream.replay.plan import Finder, Orbit, Plan, plan_replay
from kustream.stream.service.roots import Roots
from kustream.stream.watcher.ledger import Ledger


def plan_made_with(config: Config, library: str, locations: Sequence[str], selection: Selection, find: Finder) -> Plan:
    """The selected granules whose present product was made with `library`, which is an id or the start of one.

    They are looked for by name in `locations`, or else where they were read the last time. Those that cannot be found
    are in the plan's `failed`.
    """
    require_state(config)
    if selection.box and not locations:
        raise ConfigError("--bbox needs a SOURCE beside --made-with: the register does not know where a granule lies")
    with current_register(config) as (register, _):
        library_id = listing.full_library_id(register, library)
        if library_id is None:
            known = ", ".join(listing.library_ids(register)[-10:]) or "none"
            raise ConfigError(f"no product on record was made with the library {library}; the latest used are: {known}")
        records = [r for r in listing.products_made_with(register, library_id) if selection.admits(_entry_of(r))]
        if locations:
            plan = plan_replay(locations, config, replace(selection, sample=None), find, overlap=True)
            names = {record.granule for record in records}
            plan.orbits = [orbit for orbit in plan.orbits if orbit.entry.name in names]
            lost = [] if selection.box else _not_in(plan, records)
        else:
            plan, lost = _plan_from_records(config, register, records)
    for record in lost:
        message = f"it is not to be found under that name, so {record.product} stays as it was made"
        plan.failed[Path(record.granule)] = GranuleError("unreadable", message)
    orbits = {orbit.entry: orbit for orbit in sorted(plan.orbits, key=lambda orbit: orbit.start)}
    plan.orbits = [orbits[entry] for entry in Selection(sample=selection.sample).pick(list(orbits))]
    plan.request = short_hash(library_id, list(locations), selection)
    with suppress(KustreamError, OSError):
        if plan.orbits and published_manifest(config.need_location("library")).id == library_id:
            plan.notes.append(f"{library_id} is still the library in use, so the products are made with it again")
    return plan


def _plan_from_records(
    config: Config, register: Register, records: list[ProductRecord]
) -> tuple[Plan, list[ProductRecord]]:
    """A granule that has left the inbox or the feed is looked for in the other sources, as `gaps --fill` would."""
    roots, in_feed = Roots.of(config, replayed_paths(config)), set()
    if any(_is_from_feed(record.uri) for record in records):
        in_feed = {entry.address for entry in open_source(FEED).list(Selection())}
    found, gone = [], []
    for record in records:
        has_left_the_feed = _is_from_feed(record.uri) and record.uri not in in_feed
        if not has_left_the_feed and (orbit := _where_it_was(record, config, roots)):
            found.append(orbit)
        else:
            gone.append(record)
    gone_from = {record.uri for record in gone}
    plan = plan_fill(config, register, [span for uri, span in granule_spans(register) if uri in gone_from]).plan
    lost = _not_in(plan, gone)
    if others := {orbit.entry.name for orbit in plan.orbits} - {record.granule for record in records}:
        plan.notes.append(f"granules that are gone are replaced by {len(others):,} of other names with the same times")
    plan.orbits = list({orbit.uri: orbit for orbit in plan.orbits + found}.values())
    return plan, lost


def _is_from_feed(uri: str | None) -> bool:
    return bool(uri and uri.startswith(f"{FEED}/"))


def _not_in(plan: Plan, records: list[ProductRecord]) -> list[ProductRecord]:
    names = {orbit.entry.name for orbit in plan.orbits}
    return [record for record in records if record.granule not in names]


def _entry_of(record: ProductRecord) -> Entry:
    """With the times in its name if it has them, as for any replay, and else with those of its scans."""
    address = record.uri or record.granule
    if address.startswith("file:"):
        address = str(Notice(id="unsent", uri=address, size=0, mtime_ns=0, arrived=0).path)
    entry = Entry.named(address)
    if entry.start or record.first_scan_time is None or record.last_scan_time is None:
        return entry
    return replace(entry, start=from_ms(record.first_scan_time), stop=from_ms(record.last_scan_time))


def _where_it_was(record: ProductRecord, config: Config, roots: Roots) -> Orbit | None:
    """None if it is not there, or if the workers may no longer read there."""
    entry = _entry_of(record)
    start = entry.start or from_ms(0)
    with suppress(GranuleError, OSError):
        if entry.is_remote:
            roots.source_of(entry.address)
            return Orbit(start, entry)
        if record.uri and entry.path.exists():
            roots.containing(entry.path)
            return Orbit(start, entry, entry.path.stat())
        if config.inbox and config.state and (config.state / "watcher.sqlite").exists():
            with closing(Ledger(config.state)) as ledger:  # If it was moved within the inbox, the watcher knows.
                if moved := ledger.path_of(record.job):
                    path = config.inbox / moved
                    return Orbit(start, replace(entry, address=str(path)), path.stat())
    return None
