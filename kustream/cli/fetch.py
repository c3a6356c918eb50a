"""`kustream fetch`."""

from collections import Counter
from typing import Annotated

import typer

from kustream.cli.common import (
    Bbox,
    End,
    Locations,
    ProductVersion,
    Sample,
    Start,
    complain,
    counted,
    finish,
    granules_in,
    report_failure,
)
from kustream.cli.progress import shown
from kustream.core.errors import ConfigError
from kustream.system.files import printable


def fetch(
    locations: Locations,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Where the granules go.")] = None,
    only_list: Annotated[
        bool, typer.Option("--list", help="Print each granule's address, and download nothing.")
    ] = False,
    start: Start = None,
    end: End = None,
    bbox: Bbox = None,
    product_version: ProductVersion = None,
    sample: Sample = None,
) -> None:
    """Download granules from NASA or a bucket.

    Those already in the folder are not downloaded again. PPS needs PPS_EMAIL; Earthdata needs EARTHDATA_TOKEN, or
    EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or .netrc.
    """
    if not (out or only_list):
        raise ConfigError("give --out DIR, or --list")
    from kustream.sources.fetch import fetch_granules
    from kustream.sources.outputs import local_folder
    from kustream.sources.selection import Selection

    folder = local_folder(out or ".")
    found = granules_in(locations, Selection.of(start, end, bbox, product_version, sample))
    if not found:
        complain(f"warning: {found.nothing_found}")
    if only_list:
        for note in found.notes:
            complain(f"note: {note}")
        for entry in found.entries:
            print(printable(entry.address))
        return
    counts = Counter[str]()
    with shown("downloading", found) as granules:
        for entry, outcome, path, error, warning in fetch_granules(granules, folder):
            counts[outcome] += 1
            report_failure(entry.address, error)
            if warning:
                complain(f"warning: {warning}")
            if outcome == "fetched":
                print(printable(str(path)), flush=True)
    left_out = f", {counts['left out']:,} left out by the filters" if counts["left out"] else ""
    print(
        f"{out}: {counted(counts['fetched'], 'granule')} fetched, {counts['present']:,} already there, "
        f"{counts['failed']:,} failed{left_out}"
    )
    finish(failures=counts["failed"])
