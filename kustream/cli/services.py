"""The commands that run the services, or that write to and read from the bus."""

import json
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kustream.cli.common import (
    EXIT_FAILED,
    Bbox,
    ConfigFile,
    End,
    ProductVersion,
    Sample,
    Start,
    complain,
    counted,
    finish,
    granules_in,
    library_is_required,
    load_for_the_bus,
    report_failure,
)
from kustream.cli.progress import progress
from kustream.core.errors import ConfigError

if TYPE_CHECKING:
    from kustream.stream.config.config import Config
    from kustream.stream.replay.plan import Plan

MadeWith = Annotated[
    str | None, typer.Option(metavar="LIBRARY_ID", help="Only granules whose product was made with this library.")
]
Drain = Annotated[bool, typer.Option("--drain", help="Exit when caught up.")]
Port = Annotated[
    int | None, typer.Option(metavar="PORT", min=0, max=65535, help="Serve /metrics on exactly this port.")
]


class OutputTopic(StrEnum):
    CORRECTED = "corrected"
    FALLBACK = "fallback"
    DONE = "done"
    FAILED = "failed"


def _serve(path: Path, *, watch: bool, work: bool, drain: bool, port: int | None) -> None:
    config = load_for_the_bus(path)
    from kustream.stream.runner import run_service, stop_on_signals
    from kustream.stream.service.loop import Service
    from kustream.system.tuning import collect_as_usual, share_one_heap

    service = Service(config)
    with stop_on_signals(service, EXIT_FAILED if drain else 0), library_is_required():
        collect_as_usual()
        share_one_heap()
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
    config: ConfigFile,
    locations: Annotated[
        list[str] | None, typer.Argument(metavar="SOURCE", help="Granule files, folders or sources.")
    ] = None,
    speed: Annotated[float | None, typer.Option(metavar="N", help="N times real time.  [default: flat out]")] = None,
    start: Start = None,
    end: End = None,
    bbox: Bbox = None,
    product_version: ProductVersion = None,
    sample: Sample = None,
    restart: Annotated[bool, typer.Option("--restart", help="Begin a new run instead of resuming one.")] = False,
    overlap: Annotated[
        bool, typer.Option("--overlap", help="Also take files that start before --start and reach past it.")
    ] = False,
    cancel: Annotated[str | None, typer.Option(metavar="RUN", help="Stop a run that `status` lists.")] = None,
    made_with: MadeWith = None,
) -> None:
    """Queue archived granules for the workers, in time order.

    Live granules still go first. After an interruption the same command resumes; once finished, it starts a new run.
    With --made-with and no SOURCE, each granule is taken from where it was read before.
    """
    if (cancel is None) == (not locations and made_with is None):
        raise ConfigError("give either granules to replay, by a SOURCE or --made-with, or --cancel RUN")
    if cancel is not None:
        _cancel(config, cancel)
        return
    from kustream.sources.selection import Selection
    from kustream.stream.replay.plan import plan_replay

    if speed is not None and not speed > 0:
        raise ConfigError("--speed must be above 0; leave it out to replay flat out")
    settings, selection = load_for_the_bus(config), Selection.of(start, end, bbox, product_version, sample)
    if made_with is None:
        plan = plan_replay(locations or [], settings, selection, granules_in, overlap=overlap)
        why_empty = f"{counted(plan.outside_period, 'granule')} found, none between --start and --end"
    else:
        from kustream.stream.operations.made_with import plan_made_with

        plan = plan_made_with(settings, made_with, locations or [], selection, granules_in)
        why_empty = f"no granule was found whose present product was made with {made_with}"
    for note in plan.notes:
        complain(f"note: {note}")
    if not plan.orbits:
        complain(f"warning: nothing to replay: {why_empty}")
    for path, error in plan.failed.items():
        report_failure(path, error)
    print(queue_replay(plan, settings, speed=speed, restart=restart))
    finish(failures=len(plan.failed))


def queue_replay(plan: "Plan", config: "Config", *, speed: float | None = None, restart: bool = False) -> str:
    """Send it, with a progress bar. Returns the line that says what was queued."""
    from kustream.sources.prefetch import Progress
    from kustream.stream.replay.replay import send_replay
    from kustream.stream.runner import stop_on_signals
    from kustream.stream.service.loop import Service, Stopped

    service = Service(config)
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
    return f"replay {name}: {counted(len(plan.orbits), 'granule')} queued{resumed}; `kustream status` shows the backlog"


def load_for_reading(path: Path) -> "Config":
    """The configuration of a command that goes on without the state folder, after a warning."""
    config = load_for_the_bus(path)
    from kustream.stream.register.state_folder import state_problem

    if problem := state_problem(config):
        complain(f"warning: {problem}")
    return config


def _cancel(config: Path, name: str) -> None:
    from kustream.stream.operations.replays import cancel_replay

    run = cancel_replay(load_for_the_bus(config), name)
    if run["state"] == "finished":
        print(f"replay {run['run']} had already finished")
    else:
        print(
            f"replay {run['run']} cancelled after {run['done']:,} of {counted(run['granules'], 'granule')}; the "
            "workers pass over the rest"
        )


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
    from kustream.stream.register.follower import missing_topics
    from kustream.stream.tail import json_rows

    with closing(open_bus(load_for_reading(config), create=False)) as bus:
        if problem := missing_topics(bus, [Topic(topic)]):
            complain(f"warning: {problem}")
        records = bus.read(Topic(topic), last=None if from_start else 0, follow=not drain)
        for row in json_rows(Topic(topic), records):
            print(json.dumps(row), flush=True)


COMMANDS = (watch, work, run, replay, tail)
