"""Cancel a replay, and propose the replays that would fill the gaps."""

import shlex
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from kustream.core.errors import ConfigError
from kustream.sources.selection import Selection
from kustream.stream.bus.messages import Decision, short_hash
from kustream.stream.config.config import Config
from kustream.stream.register import listing
from kustream.stream.register.follower import catch_up, current_register
from kustream.stream.register.gaps import covered, gaps_between
from kustream.stream.replay.ledger import replayed_paths

_FEED_KEEPS_SECONDS = 4 * 86400
_INSIDE_MS = 1500
"""A neighbour's name may reach this far into a gap."""


def cancel_replay(config: Config, name: str) -> dict[str, Any]:
    """Tell the workers to pass over the rest of a run.

    `name` may be the start or end of its id. Returns it as it stood.
    """
    with current_register(config) as (register, bus):
        runs = listing.runs(register)
        found = [run for run in runs if name and (run["run"].startswith(name) or run["run"].endswith(name))]
        if len(found) != 1:
            known = ", ".join(run["run"] for run in found or runs[-5:]) or "none"
            raise ConfigError(f"{'more than one' if found else 'no'} replay is called {name}; the latest are: {known}")
        (run,) = found
        if run["state"] != "finished":
            bus.publish([Decision(id=short_hash(run["run"]), cancelled_run=run["run"]).outgoing()])
            catch_up(register, bus)
        return run


def gaps(config: Config, file: Path, period: Selection, sources: list[str]) -> Iterator[dict[str, Any]]:
    """Each gap, with the command that fills it from `sources`, or else from the likeliest."""
    start, end = (
        int(min(limit.timestamp(), time.time()) * 1000) if limit else None for limit in (period.start, period.end)
    )
    with current_register(config) as (register, _):
        found = gaps_between(covered(register), start, end)
    for first, last in found:
        limits = ("--start", _iso(first + _INSIDE_MS), "--end", _iso(last - _INSIDE_MS), "--overlap")
        command = ["kustream", "replay", *(sources or _archives(config, first)), "--config", str(file), *limits]
        yield {
            "start": _iso(first),
            "end": _iso(last),
            "seconds": (last - first) / 1000,
            "command": shlex.join(command),
        }


def _archives(config: Config, start_ms: int) -> list[str]:
    """Only locations that the workers may read."""
    if config.source and (config.source != "pps://nrt" or time.time() - start_ms / 1000 < _FEED_KEEPS_SECONDS):
        return [str(config.source)]
    locations = [location for location in config.roots or replayed_paths(config) if location != config.source]
    folders = [
        str(location)
        for location in locations
        if isinstance(location, Path) and location.is_dir() and any(location.iterdir())
    ]
    addresses = [location for location in locations if isinstance(location, str)]
    return folders or addresses[:1] or [str(config.inbox or "pps://archive")]


def _iso(time_ms: int) -> str:
    return datetime.fromtimestamp(time_ms / 1000, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
