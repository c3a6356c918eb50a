"""`kustream status`: the facts, and the problems among them."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from kustream.core.errors import LibraryError, SourceError
from kustream.library_store.locations import published_manifest
from kustream.stream.bus.bus import Bus, Topic
from kustream.stream.bus.messages import Summary
from kustream.stream.config.config import Config
from kustream.stream.register import listing
from kustream.stream.register.follower import (
    UNKNOWN_WITHOUT,
    catch_up,
    current_register,
    missing_topics,
    open_dead_letters,
)
from kustream.stream.register.gaps import iso, recent_gaps
from kustream.stream.register.register import Register
from kustream.stream.register.state_folder import state_problem
from kustream.stream.service.heartbeat import Report, read_reports
from kustream.stream.tail import unique_messages

_RECENT_FAILURES, _ENDED_RUNS = 5, 3
_LEAST_FREE_SHARE = 0.05


def status(config: Config) -> dict[str, Any]:
    """Backlog, last granule, failures, replays and library, and a line for each problem."""
    with current_register(config) as (register, bus):
        dead_letters, runs = open_dead_letters(register, bus, config), listing.runs(register)
        ended = [run for run in runs if run["state"] not in ("running", "sending")]
        facts = {
            "backlog": {
                "live": bus.backlog(Topic.GRANULES, config.group),
                "replay": bus.backlog(Topic.REPLAY, config.group),
            },
            "last_granule": _last_granule(register, bus),
            "failures": len(dead_letters),
            "recent_failures": [dead_letter.fields() for dead_letter in dead_letters[-_RECENT_FAILURES:]],
            "replays": [run for run in runs if run not in ended[:-_ENDED_RUNS]],
            "library": _library_status(config),
        }
        return facts | {"problems": list(_problems(facts, config, register, bus))}


def _last_granule(register: Register, bus: Bus) -> dict[str, Any] | None:
    """Its summary. Once that has left the bus, the keys that the register lacks are None."""
    if summaries := list(unique_messages(bus.read(Topic.DONE, last=1), Summary)):
        return max(summaries, key=lambda summary: summary.finished).model_dump(exclude={"batches"})
    if recorded := listing.last_done(register):
        unknown = {name: None for name in Summary.model_fields if name != "batches"}
        return unknown | recorded | {"replayed": recorded["replay_run"] is not None}
    return None


def disks(config: Config) -> Iterator[tuple[str, Path, int, int]]:
    """Each configured folder's key and path, with the free and total bytes of its disk."""
    folders = {"state": config.state, "products": config.products, "library": config.library, "inbox": config.inbox}
    for key, folder in (
        folders | {"downloads": config.download_folder if config.source else config.downloads.folder}
    ).items():
        if isinstance(folder, Path):
            with suppress(OSError):
                total, _, free = shutil.disk_usage(
                    next(path for path in (folder, *folder.parents) if os.path.exists(path))
                )
                yield key, folder, free, total


def _library_status(config: Config) -> dict[str, Any] | None:
    if config.library is None:
        return None
    try:
        manifest = published_manifest(config.library)
    except (LibraryError, SourceError) as error:
        return {"error": str(error)}
    return {"id": manifest.id, "standards": manifest.standards, "updated": manifest.updated}


def _problems(facts: dict[str, Any], config: Config, register: Register, bus: Bus) -> Iterator[str]:
    if problem := state_problem(config):
        yield problem
    else:
        yield from _service_problems(config, register)
    if problem := missing_topics(bus):
        yield problem
    yield from (f"{UNKNOWN_WITHOUT[topic]}: {denial}" for topic, denial in catch_up(register, bus).items())
    if count := listing.count_lost(register):
        yield f"{count:,} lost granule{'s' * (count > 1)}: see `kustream granules --state lost`"
    if count := facts["failures"]:
        yield f"{count:,} open dead letter{'s' * (count > 1)}: see `kustream granules --state failed`"
    hours = (time.time() - listing.last_arrival(register)) / 3600
    if (config.inbox or config.source) and hours > config.check.stale_hours:
        yield f"the feed is stale: no live granule has arrived for {hours:.1f} hours"
    gaps = [] if facts["backlog"]["live"] else recent_gaps(register)  # Queued granules may be about to close them.
    if (minutes := sum(end - start for start, end in gaps) / 60_000) > config.check.gap_minutes:
        yield (
            f"gaps: {minutes:,.0f} minutes of the feed's last five days are missing, from {iso(gaps[0][0])} on: "
            "see `kustream gaps`"
        )
    if (waiting := sum(facts["backlog"].values())) and (since := listing.idle_since(register)):
        if not bus.has_members(config.group):
            yield f"a backlog of {waiting:,} that nobody works on: no worker is running"
        elif (minutes := (time.time() - since) / 60) > config.check.backlog_minutes:
            yield f"a backlog of {waiting:,} that nobody works on: nothing has been finished for {minutes:.0f} minutes"
    if error := (facts["library"] or {}).get("error"):
        yield error
    for key, folder, free, total in disks(config):
        if free < _LEAST_FREE_SHARE * total and free < 10e9:
            yield f"the disk of `{key}` ({folder}) is nearly full: {free / 1e9:.2f} GB is free"


def _service_problems(config: Config, register: Register) -> Iterator[str]:
    """What the services on this state folder say of themselves, and whether a watcher is among them."""
    reports = list(read_reports(config.state).values()) if config.state else []
    for report in reports:
        service = f"the {'watcher' if report.watches else 'worker'} {report.process}"
        if report.is_stuck:
            yield f"{service} has shown no sign of life for {(time.time() - report.written) / 60:.0f} minutes"
        elif report.is_running:
            yield from (f"{service} is not ready: {problem}" for problem in report.problems)
    watchers = [report for report in reports if report.watches]
    is_missing = (config.inbox or config.source) and not any(report.is_running for report in watchers)
    if is_missing and (problem := _missing_watcher(watchers[-1] if watchers else None, config, register)):
        yield problem


def _missing_watcher(last: Report | None, config: Config, register: Register) -> str | None:
    """None if the watcher is run from cron with --drain, or on another machine."""
    if last is None:
        ran_here = config.state and (config.state / "watcher.sqlite").exists()
        is_elsewhere = config.kafka and not ran_here and listing.has_live_granules(register)
        return None if is_elsewhere else "no watcher is running"
    if last.problems:
        return f"no watcher is running, and the last one reported: {'; '.join(last.problems)}"
    if not last.has_drained:
        return "no watcher is running"
    hours = (time.time() - last.written) / 3600
    if hours > config.check.stale_hours:
        return f"no watcher is running, and the last run with --drain ended {hours:.1f} hours ago"
    return None
