"""The commands that run the services, or that write to and read from the bus."""

import json
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import Annotated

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
) -> None:
    """Queue archived granules for the workers, in time order.

    Live granules still go first. After an interruption the same command resumes; once finished, it starts a new run.
    """
    if (cancel is None) == (not locations):
        raise ConfigError("give either granules to replay, or --cancel RUN")
    if cancel is not None:
        _cancel(config, cancel)
        return
    from kustream.sources.prefetch import Progress
    from kustream.sources.selection import Selection
    from kustream.stream.replay.plan import plan_replay
    from kustream.stream.replay.replay import send_replay
    from kustream.stream.runner import stop_on_signals
    from kustream.stream.service.loop import Service, Stopped

    if speed is not None and not speed > 0:
        raise ConfigError("--speed must be above 0; leave it out to replay flat out")
    service = Service(load_for_the_bus(config))
    plan = plan_replay(
        locations or [],
        service.config,
        Selection.of(start, end, bbox, product_version, sample),
        granules_in,
        overlap=overlap,
    )
    for note in plan.notes:
        complain(f"note: {note}")
    if not plan.orbits:
        found = counted(plan.outside_period, "granule")
        complain(f"warning: nothing to replay: {found} found, none between --start and --end")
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
    from kustream.stream.tail import json_rows

    with closing(open_bus(load_for_the_bus(config))) as bus:
        records = bus.read(Topic(topic), last=None if from_start else 0, follow=not drain)
        for row in json_rows(Topic(topic), records):
            print(json.dumps(row), flush=True)


COMMANDS = (watch, work, run, replay, tail)
