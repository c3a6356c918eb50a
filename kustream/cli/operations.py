"""The operator's commands: `status`, `granules`, `gaps`, `retry` and `prune`."""

import json
import shlex
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kustream.cli.common import AsJson, ConfigFile, End, Start, complain, counted, finish, load_for_the_bus
from kustream.cli.services import MadeWith, load_for_reading, queue_replay
from kustream.system.files import printable

if TYPE_CHECKING:
    from kustream.stream.config.config import Config
    from kustream.stream.operations.gap_filling import Fill

State = StrEnum("State", "waiting queued done failed lost dismissed duplicate ignored")
Name = Annotated[
    str | None, typer.Option(metavar="PATTERN", help="Only granules whose name has this, or fits its * and ?.")
]
JsonLines = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]


def status(
    config: ConfigFile,
    as_json: AsJson = False,
    check: Annotated[
        bool, typer.Option("--check", help="Print only the problems, and exit with 1 if there is any.")
    ] = False,
) -> None:
    """Show the backlog, last granule, failures, replays and library."""
    from kustream.core.errors import Outage
    from kustream.stream.operations.status import status

    try:
        facts = status(load_for_the_bus(config))
    except Outage as error:
        if not check:
            raise
        facts = {"problems": [f"the bus does not work: {error}"]}
    if as_json:
        print(json.dumps(facts, indent=2))
    else:
        for line in facts["problems"] if check else _status_lines(facts):
            print(printable(line))
    finish(failures=len(facts["problems"]) if check else 0)


def _status_lines(facts: dict[str, Any]) -> Iterator[str]:
    def when(seconds: float) -> str:
        return f"{datetime.fromtimestamp(seconds, UTC):%FT%TZ}"

    last, library = facts["last_granule"], facts["library"] or {"error": "not configured"}
    latest = f"{last['granule']} at {when(last['finished'])}" if last else "none on record"
    if last and last["profiles"] is not None:
        latest += f": {counted(last['profiles'], 'profile')}"
    on_disk = library.get("error") or f"{library['id']}, {counted(library['standards'], 'standard')}"
    used = last and last["library_id"]
    in_use = f"; the last granule used {used}" if used and used != library.get("id") else ""
    yield f"backlog       {facts['backlog']['live']:,} live, {facts['backlog']['replay']:,} replay"
    yield f"last granule  {latest}"
    yield f"library       {on_disk}{in_use}"
    yield f"failures      {facts['failures']:,} not yet retried"
    yield from (
        f"  {when(f['failed'])} {f['granule'] or '(no granule)'}: {f['error']}" for f in facts["recent_failures"]
    )
    for run in facts["replays"]:
        left = "time left unknown" if run["seconds_left"] is None else f"{timedelta(seconds=run['seconds_left'])} left"
        state = f"{run['state']}, {left}" if run["state"] in ("running", "sending") else run["state"]
        counts = f"{run['done']:,} of {run['granules']:,} done, {run['failed']:,} failed"
        counts += f", {run['lost']:,} lost" if run["lost"] else ""
        yield f"replay        {run['run']}: {counts}; {state}"
    yield from (f"problem       {problem}" for problem in facts["problems"])


def granules(
    config: ConfigFile,
    state: Annotated[list[State] | None, typer.Option(help="Only granules in this state; may be repeated.")] = None,
    name: Name = None,
    made_with: MadeWith = None,
    as_json: JsonLines = False,
) -> None:
    """List each granule once, with what became of it."""
    from kustream.stream.register.follower import current_register
    from kustream.stream.register.listing import HEADING, granule_lines

    with current_register(load_for_reading(config), even_if_stale=True) as (register, _):
        heading = "" if as_json else f"{HEADING}\n"
        for lines in granule_lines(register, state or (), name, as_json=as_json, made_with=made_with):
            print(heading + lines)
            heading = ""
    if heading:
        complain(f"no {'such ' if state or name or made_with else ''}granule is on record")


def gaps(
    config: ConfigFile,
    start: Start = None,
    end: End = None,
    source: Annotated[
        list[str] | None,
        typer.Option("--from", metavar="SOURCE", help="Where to fill from.  [default: all that workers may read]"),
    ] = None,
    fill: Annotated[bool, typer.Option("--fill", help="Queue the granules that cover the gaps.")] = False,
    as_json: JsonLines = False,
) -> None:
    """List the spans of observation time that no finished granule covers, or fill them.

    With --start and no --end, it looks up to now. With --fill, the exit status is 1 if no source has some of a gap.
    """
    settings = load_for_the_bus(config)
    from kustream.sources.selection import Selection
    from kustream.stream.operations.gap_filling import find_gaps, plan_fill
    from kustream.stream.register.follower import current_register
    from kustream.stream.register.gaps import covered, iso
    from kustream.stream.register.state_folder import require_state

    period = Selection.of(start, end)
    require_state(settings)
    with current_register(settings) as (register, _):
        found = find_gaps(register, period)
        for first, last in found:
            command = _fill_command(config, iso(first), iso(last), source or [])
            if as_json:
                gap = {"start": iso(first), "end": iso(last), "seconds": (last - first) / 1000, "command": command}
                print(json.dumps(gap))
            else:
                print(_span_text(first, last) + ("" if fill else f"\n  {command}"))
        if not (spans := covered(register)):
            (complain if as_json or found else print)("no scan times are on record, so the gaps are not known")
        elif not found and not as_json:
            print("no gaps")
            if not (period.start and period.end):
                complain(f"note: the scan times on record run from {iso(spans[0][0])} to {iso(spans[-1][1])}")
        planned = plan_fill(settings, register, found, source or []) if fill and found else None
    if planned:
        _queue_fill(planned, settings, as_json=as_json)


def _span_text(first: int, last: int) -> str:
    from kustream.stream.register.gaps import iso

    return f"{iso(first)} to {iso(last)} ({timedelta(seconds=round((last - first) / 1000))})"


def _fill_command(config: Path, start: str, end: str, sources: list[str]) -> str:
    command = ["kustream", "gaps", "--config", str(config.expanduser().absolute()), "--start", start, "--end", end]
    return shlex.join([*command, *(word for source in sources for word in ("--from", source)), "--fill"])


def _queue_fill(fill: "Fill", config: "Config", *, as_json: bool) -> None:
    from kustream.stream.operations.gap_filling import is_due

    say = complain if as_json else print
    for note in fill.plan.notes:
        complain(f"note: {note}")
    if fill.plan.orbits:
        say(queue_replay(fill.plan, config))
    if fill.already_queued:
        say(f"{counted(fill.already_queued, 'granule')} had been queued already")
    searched = ", ".join(map(str, fill.searched))
    reason = f"nothing new in {searched} covers it" if searched else "the configuration names no source; give --from"
    for gap in fill.missing:
        if is_due(gap):
            complain(f"not filled: {_span_text(*gap)}: {reason}")
        else:
            complain(f"note: {_span_text(*gap)} is too recent to have been delivered")
    for obstacle in fill.obstacles if fill.missing else ():
        complain(f"note: {obstacle}")
    finish(failures=sum(map(is_due, fill.missing)))


def retry(
    config: ConfigFile,
    cause: Annotated[list[str] | None, typer.Option(metavar="C", help="Only this cause; may be repeated.")] = None,
    name: Name = None,
    dismiss: Annotated[bool, typer.Option("--dismiss", help="Close them without sending them again.")] = False,
) -> None:
    """Send the open dead letters again, or dismiss them."""
    from kustream.stream.operations.dead_letters import close_dead_letters

    closed, others = close_dead_letters(load_for_the_bus(config), cause or [], name, dismiss=dismiss)
    dropped = 0 if dismiss else sum(not dead_letter.original for dead_letter in closed)
    parts = [f"{counted(len(closed) - dropped, 'dead letter')} {'dismissed' if dismiss else 'resent'}"]
    parts += [f"{dropped:,} held no notice to resend"] * bool(dropped) + [f"{others:,} still open"] * bool(others)
    print("; ".join(parts))


def prune(
    config: ConfigFile,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would go, and delete nothing.")] = False,
) -> None:
    """Delete the products, downloads and records that are past their `retention`."""
    from kustream.stream.operations.housekeeper import prune

    settings, verb, size = load_for_reading(config), "would delete" if dry_run else "deleted", 0
    for pruned in prune(settings, ("products", "downloads", "state"), dry_run=dry_run):
        print(printable(f"{verb} {pruned.what}"))
        size += pruned.size
    limit = settings.retention.products
    kept = "" if limit.days or limit.gb else "; products are kept, since `retention.products` is not set"
    print(f"{'would free' if dry_run else 'freed'} {size / 1e6:,.1f} MB{kept}")


COMMANDS = (status, granules, gaps, retry, prune)
