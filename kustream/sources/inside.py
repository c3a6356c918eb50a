"""Look inside a granule for what its listing did not tell."""

import os
from dataclasses import replace
from datetime import UTC, datetime

from kustream.granules.opening import open_granule
from kustream.sources.entry import Entry
from kustream.sources.selection import Selection


def look_inside(path: str | os.PathLike[str], entry: Entry, selection: Selection) -> Entry | None:
    """The entry completed from its file, or None if it turns out not to be selected. This runs HDF5."""
    with open_granule(path) as granule:
        if selection.box and not selection.box.holds(*granule.footprints()).any():
            return None
        start = stop = granule.header.start
        if len(times := granule.times_ms):
            start, stop = (datetime.fromtimestamp(time / 1000, UTC) for time in (times.min(), times.max()))
        version = entry.version or granule.header.product_version
    entry = replace(entry, start=entry.start or start, stop=entry.stop or stop, version=version, is_in_box=True)
    return entry if selection.admits(entry) else None
