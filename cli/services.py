"""The commands that use the bus."""

import json
from contextlib import closing
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kustream.cli.common import (
    EXIT_FAILED,
    AsJson,
    Bbox,
    ConfigFile,
    End,
    Places,
    ProductVersion,
    Sample,
    Start,
    complain,
    counted,
    finish,
    granules_in,
    library_is_required,
    report_failure,
    require_linux,
)
from kustream.cli.progress import progress
from kustream.core.errors import ConfigError
from kustream.system.files import printable

if TYPE_CHECKING:
    from kustream.stream.config.config import Config

Drain = Annotated[bool, typer.Option("--drain", help="Exit when caught up.")]
Port = Annotated[
    int | None, typer.Option(metavar="PORT", min=0, max=65535, help="Serve /metrics on exactly this port.")
]


class OutputTopic(StrEnum):
    CORRECTED = "corrected"
    FALLBACK = "fallback"
    DONE = "done"
    FAILED = "failed"


def _load(path: Path) -> "Config":
    from kustream.stream.config.config_file import load_config
    from kustream.stream.service.logs import configure_logging

    require_linux()
    config = load_config(path)
    configure_logging(config.log.format, config.log.level)
    return config


def _serve(path: Path, *, watch: bool, work: bool, drain: bool, port: int | None) -> None:
    config = _load(path)
    from kustream.stream.runner import run_service, stop_on_signals
    from kustream.stream.service.loop import Service

    service = Service(config)
    with stop_on_signals(service, EXIT_FAILED if drain else 0), library_is_required():
        dead_letters = run_service(service, watch=watch, work=work, drain=drain, metrics_port=port)
    finish(failures=dead_letters if drain else 0)


def watch(config: ConfigFile, drain: Drain = False, metrics_port: Port = None) -> None:
    """Publish each granule that arrives in the inbox or at the source."""
    _serve(config, watch=True, work=False, drain=drain, port=metrics_port)


def work(config: ConfigFile, drain: Drain = False, metrics_port: Port = None) -> None:
    """Correct published granules. Start more to go faster."""
    _serve(config, watch=False, work=True, drain=drain, port=metrics_port)


def run(config: ConfigFile, drain: Drain = False, metrics_port: Port = None) -> None:
    """Watch and work in one process."""
    _serve(config, watch=True, work=True, drain=drain, port=metrics_port)


def replay(
    places: Places,
    config: ConfigFile,
    speed: Annotated[float | None, typer.Option(metavar="N", help="N times real time.  [default: flat out]")] = None,
    start: Start = None,
    end: End = None,
    bbox: Bbox = None,
    product_version: ProductVersion = None,
    sample: Sample = None,
    restart: Annotated[bool, typer.Option("--restart", help="Begin a new run instead of resuming one.")] = False,
) -> None:
    """Queue archived granules for the workers, in time order.

    Live granules still go first. After an interruption the same command resumes; once finished, it starts a new run.
    """
    from kustream.sources.prefetch import Progress
    from kustream.sources.selection import Selection
    from kustream.stream.replay.plan import plan_replay
    from kustream.stream.replay.replay import send_replay
    from kustream.stream.runner import stop_on_signals
    from kustream.stream.service.loop import Service, Stopped

    if speed is not None and not speed > 0:
        raise ConfigError("--speed must be above 0; leave it out to replay flat out")
    service = Service(_load(config))
    plan = plan_replay(places, service.config, Selection.of(start, end, bbox, product_version, sample), granules_in)
    for note in plan.notes:
        complain(f"note: {note}")
    if not plan.orbits:
        complain(
            f"warning: nothing to replay: {counted(plan.passed_over, 'granule')} found, none between --start and --end"
        )
    for path, error in plan.failed.items():
        report_failure(path, error)
    try:
        with stop_on_signals(service, EXIT_FAILED), progress("queueing") as show:
            name, earlier = send_replay(
                plan,
                service,
                speed=speed,
                restart=restart,
                on_progress=lambda done: show(Progress(done, len(plan.orbits))),
            )
    except Stopped:
        complain("interrupted; run the same command to resume")
        raise typer.Exit(EXIT_FAILED) from None
    resumed = f" ({earlier:,} of them before the interruption)" if earlier else ""
    print(f"replay {name}: {counted(len(plan.orbits), 'granule')} queued{resumed}; `kustream status` shows the backlog")
    finish(failures=len(plan.failed))


def tail(
    topic: Annotated[OutputTopic, typer.Argument(help="The topic to print.")],
    config: ConfigFile,
    from_start: Annotated[
        bool, typer.Option("--from-start", help="Begin at the oldest message, not at the end.")
    ] = False,
    drain: Drain = False,
) -> None:
    """Print a topic as JSON Lines, with repeats dropped."""
    from kustream.stream.bus.bus import Topic
    from kustream.stream.bus.connect import open_bus
    from kustream.stream.tail import json_rows

    with closing(open_bus(_load(config))) as bus:
        records = bus.read(Topic(topic), last=None if from_start else 0, follow=not drain)
        for row in json_rows(Topic(topic), records):
            print(json.dumps(row), flush=True)


def status(config: ConfigFile, as_json: AsJson = False) -> None:
    """Show the backlog, last granule, failures and library."""
    from kustream.stream import operations

    facts = operations.status(_load(config))
    print(json.dumps(facts, indent=2) if as_json else "\n".join(map(printable, _status_lines(facts))))


def _status_lines(facts: dict[str, Any]) -> list[str]:
    def when(seconds: float) -> str:
        return f"{datetime.fromtimestamp(seconds, UTC):%FT%TZ}"

    last, library = facts["last_granule"], facts["library"] or {"error": "not configured"}
    latest = last and f"{last['granule']} at {when(last['finished'])}: {counted(last['profiles'], 'profile')}"
    on_disk = library.get("error") or f"{library['id']}, {counted(library['standards'], 'standard')}"
    in_use = f"; the last granule used {last['library_id']}" if last and last["library_id"] != library.get("id") else ""
    return [
        f"backlog       {facts['backlog']['live']:,} live, {facts['backlog']['replay']:,} replay",
        f"last granule  {latest or 'none yet'}",
        f"library       {on_disk}{in_use}",
        f"failures      {facts['failures']:,} not yet retried",
        *(f"  {when(f['failed'])} {f['granule'] or '(no granule)'}: {f['error']}" for f in facts["recent_failures"]),
    ]


def retry(config: ConfigFile) -> None:
    """Resend the dead letters that have not been retried."""
    from kustream.stream import operations

    resent, dropped = operations.retry(_load(config))
    print(f"{counted(resent, 'dead letter')} resent" + (f"; {dropped:,} held no notice to resend" if dropped else ""))


COMMANDS = (watch, work, run, replay, tail, status, retry)
