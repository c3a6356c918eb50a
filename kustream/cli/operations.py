"""The operator's commands: `status`, `granules`, `gaps`, `retry` and `prune`."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated, Any

import typer

from kustream.cli.common import AsJson, ConfigFile, End, Start, complain, counted, finish, load_for_the_bus
from kustream.system.files import printable

State = StrEnum("State", "waiting queued done failed dismissed duplicate ignored")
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
    latest = last and f"{last['granule']} at {when(last['finished'])}: {counted(last['profiles'], 'profile')}"
    on_disk = library.get("error") or f"{library['id']}, {counted(library['standards'], 'standard')}"
    in_use = f"; the last granule used {last['library_id']}" if last and last["library_id"] != library.get("id") else ""
    yield f"backlog       {facts['backlog']['live']:,} live, {facts['backlog']['replay']:,} replay"
    yield f"last granule  {latest or 'none yet'}"
    yield f"library       {on_disk}{in_use}"
    yield f"failures      {facts['failures']:,} not yet retried"
    yield from (
        f"  {when(f['failed'])} {f['granule'] or '(no granule)'}: {f['error']}" for f in facts["recent_failures"]
    )
    for run in facts["replays"]:
        left = "time left unknown" if run["seconds_left"] is None else f"{timedelta(seconds=run['seconds_left'])} left"
        state = run["state"] if run["state"] in ("finished", "cancelled") else f"{run['state']}, {left}"
        counts = f"{run['done']:,} of {run['granules']:,} done, {run['failed']:,} failed"
        yield f"replay        {run['run']}: {counts}; {state}"
    yield from (f"problem       {problem}" for problem in facts["problems"])


def granules(
    config: ConfigFile,
    state: Annotated[list[State] | None, typer.Option(help="Only granules in this state; may be repeated.")] = None,
    name: Name = None,
    as_json: JsonLines = False,
) -> None:
    """List each granule once, with what became of it."""
    from kustream.stream.register.follower import current_register
    from kustream.stream.register.listing import HEADING, granule_lines

    with current_register(load_for_the_bus(config), even_if_stale=True) as (register, _):
        heading = "" if as_json else f"{HEADING}\n"
        for lines in granule_lines(register, state or (), name, as_json=as_json):
            print(heading + lines)
            heading = ""
    if heading:
        complain(f"no {'such ' if state or name else ''}granule is on record")


def gaps(
    config: ConfigFile,
    start: Start = None,
    end: End = None,
    source: Annotated[
        list[str] | None,
        typer.Option("--from", metavar="SOURCE", help="What the commands replay.  [default: from the configuration]"),
    ] = None,
    as_json: JsonLines = False,
) -> None:
    """List the spans of observation time that no finished granule covers, and how to fill each."""
    from kustream.sources.selection import Selection
    from kustream.stream.operations.replays import gaps

    found = list(gaps(load_for_the_bus(config), config.expanduser().absolute(), Selection.of(start, end), source or []))
    for gap in found:
        length = timedelta(seconds=round(gap["seconds"]))
        print(json.dumps(gap) if as_json else f"{gap['start']} to {gap['end']} ({length})\n  {gap['command']}")
    if not found and not as_json:
        print("no gaps")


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

    settings, verb, size = load_for_the_bus(config), "would delete" if dry_run else "deleted", 0
    for pruned in prune(settings, ("products", "downloads", "state"), dry_run=dry_run):
        print(printable(f"{verb} {pruned.what}"))
        size += pruned.size
    limit = settings.retention.products
    kept = "" if limit.days or limit.gb else "; products are kept, since `retention.products` is not set"
    print(f"{'would free' if dry_run else 'freed'} {size / 1e6:,.1f} MB{kept}")


COMMANDS = (status, granules, gaps, retry, prune)
