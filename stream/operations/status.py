"""`kustream status`: the facts, and the problems among them."""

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
from kustream.stream.register.follower import current_register, open_dead_letters
from kustream.stream.register.register import Register
from kustream.stream.tail import unique_messages

_RECENT_FAILURES, _ENDED_RUNS = 5, 3
_LEAST_FREE_SHARE = 0.05


def status(config: Config) -> dict[str, Any]:
    """Backlog, last granule, failures, replays and library, and a line for each problem."""
    with current_register(config) as (register, bus):
        summaries = unique_messages(bus.read(Topic.DONE, last=1), Summary)
        last = max(summaries, key=lambda summary: summary.finished, default=None)
        dead_letters, runs = open_dead_letters(register, bus, config), listing.runs(register)
        ended = [run for run in runs if run["state"] in ("finished", "cancelled")]
        facts = {
            "backlog": {
                "live": bus.backlog(Topic.GRANULES, config.group),
                "replay": bus.backlog(Topic.REPLAY, config.group),
            },
            "last_granule": last and last.model_dump(exclude={"batches"}),
            "failures": len(dead_letters),
            "recent_failures": [dead_letter.fields() for dead_letter in dead_letters[-_RECENT_FAILURES:]],
            "replays": [run for run in runs if run not in ended[:-_ENDED_RUNS]],
            "library": _library_status(config),
        }
        return facts | {"problems": list(_problems(facts, config, register, bus))}


def disks(config: Config) -> Iterator[tuple[str, Path, int, int]]:
    """Each configured folder's key and path, with the free and total bytes of its disk."""
    folders = {"state": config.state, "products": config.products, "library": config.library, "inbox": config.inbox}
    for key, folder in (
        folders | {"downloads": config.download_folder if config.source else config.downloads.folder}
    ).items():
        if isinstance(folder, Path):
            with suppress(OSError):
                total, _, free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists()))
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
    if count := facts["failures"]:
        yield f"{count:,} open dead letter{'s' * (count > 1)}: see `kustream granules --state failed`"
    hours = (time.time() - listing.last_arrival(register)) / 3600
    if (config.inbox or config.source) and hours > config.check.stale_hours:
        yield f"the feed is stale: no live granule has arrived for {hours:.1f} hours"
    if (waiting := sum(facts["backlog"].values())) and (since := listing.idle_since(register)):
        if bus.has_members(config.group) is False:
            yield f"a backlog of {waiting:,} that nobody works on: no worker is running"
        elif (minutes := (time.time() - since) / 60) > config.check.backlog_minutes:
            yield f"a backlog of {waiting:,} that nobody works on: nothing has been finished for {minutes:.0f} minutes"
    if error := (facts["library"] or {}).get("error"):
        yield error
    for key, folder, free, total in disks(config):
        if free < _LEAST_FREE_SHARE * total and free < 10e9:
            yield f"the disk of `{key}` ({folder}) is nearly full: {free / 1e9:.2f} GB is free"
