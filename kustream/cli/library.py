"""`kustream library build`, `info` and `rollback`."""

import json
from typing import Annotated

import typer

from kustream.cli.common import (
    AsJson,
    Bbox,
    End,
    Locations,
    ProductVersion,
    Sample,
    Start,
    complain,
    config_file,
    counted,
    finish,
    granules_in,
    library_is_required,
    report_failure,
)
from kustream.cli.products import picture_file, save_picture
from kustream.cli.progress import shown

app = typer.Typer(
    help="Build, inspect or roll back a library of ocean profiles.", no_args_is_help=True, rich_markup_mode=None
)


@app.command()
def build(
    locations: Locations,
    out: Annotated[str, typer.Option(metavar="DIR", help="The library's folder; may be in s3://.")],
    append: Annotated[bool, typer.Option("--append", help="Add to the library there instead of replacing it.")] = False,
    config: Annotated[str | None, typer.Option(metavar="FILE", help="Take k-Ze `coefficients` from here.")] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Files read at once.  [default: one per core]")
    ] = None,
    start: Start = None,
    end: End = None,
    bbox: Bbox = None,
    product_version: ProductVersion = None,
    sample: Sample = None,
) -> None:
    """Build a library from the reliable ocean rain in granules.

    Bad files are reported and skipped. Safe to kill, and safe to run while workers use the library. Downloads are
    deleted once read; after an interruption, the same command goes on where it was.
    """
    from kustream.library_store.build import build_from, selection_to_append
    from kustream.sources.outputs import resolve_folder
    from kustream.sources.selection import Selection

    folder, coefficients = resolve_folder(out), None
    if config:
        from kustream.stream.config.config_file import load_config

        coefficients = load_config(config_file(config)).laws
    selection = Selection.of(start, end, bbox, product_version, sample)
    found = granules_in(locations, selection_to_append(folder, selection) if append else selection)
    with shown("reading granules", found) as granules:
        report = build_from(
            granules, folder, append=append, coefficients=coefficients, jobs=jobs, on_file=report_failure
        )
    for warning in report.warnings:
        complain(f"warning: {warning}")
    files = (
        f"{counted(len(report.added), 'granule')} added, {len(report.repeated)} repeated, {len(report.failed)} failed"
    )
    print(f"{out}: {counted(report.standards, 'standard')} ({files})")
    finish(failures=len(report.failed))


@app.command()
def info(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The library.")],
    as_json: AsJson = False,
    plot: Annotated[
        str | None, typer.Option("--plot", "--out", metavar="FILE.png", help="Also draw what it covers.")
    ] = None,
) -> None:
    """Say what a library covers, and verify its checksums."""
    from kustream.library_store.coverage import describe
    from kustream.library_store.library import open_library

    picture = picture_file(plot) if plot else None
    with library_is_required():
        library = open_library(folder, verify=True)
    facts = library.info()
    if picture:
        from kustream.plots.coverage import draw_coverage

        save_picture(draw_coverage(library), picture.named(f"library-{library.manifest.id}.png"))
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    identity, *lines = describe(facts)
    size = f"{facts['bytes']:,} bytes, format {facts['format_version']}, checksums match"
    for label, text in (identity, ("size", size), *lines):
        print(f"{label:<10} {text}")


@app.command()
def rollback(folder: Annotated[str, typer.Argument(metavar="DIR", help="The library.")]) -> None:
    """Go back to the version before the last build or append. Running workers follow."""
    from kustream.library_store.rollback import roll_back

    manifest = roll_back(folder)
    print(
        f"{folder}: back at library {manifest.id} of {manifest.updated}, with {counted(manifest.standards, 'standard')}"
    )
