"""The commands that work through granules with no bus: `correct` and `evaluate`."""

from collections import Counter
from typing import Annotated

import typer

from kustream.cli.common import (
    Bbox,
    BeamFilling,
    Constraint,
    End,
    Locations,
    ProductVersion,
    Sample,
    Start,
    Tiers,
    Tolerance,
    complain,
    counted,
    finish,
    granules_in,
    library_is_required,
    report_failure,
)
from kustream.cli.progress import shown
from kustream.core.errors import ConfigError, GranuleError

Jobs = Annotated[int, typer.Option(metavar="N", min=1, help="Granules worked on at once, each in its own process.")]


def correct(
    locations: Locations,
    library: Annotated[str, typer.Option(metavar="DIR", help="The library of ocean profiles; may be in s3://.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="Where the products go; may be in s3://.")],
    tiers: Tiers = "envelope,nearest",
    tolerance: Tolerance = 0.4,
    constraint: Constraint = "auto",
    beam_filling: BeamFilling = True,
    jobs: Jobs = 2,
    skip_existing: Annotated[
        bool, typer.Option("--skip-existing", help="Keep a product made from the same granule, library and settings.")
    ] = False,
    start: Start = None,
    end: End = None,
    bbox: Bbox = None,
    product_version: ProductVersion = None,
    sample: Sample = None,
) -> None:
    """Correct granules into netCDF products, with no bus."""
    from kustream.core.matching.matches import MatchSettings, split_tiers
    from kustream.correction.batch import Skipped, correct_files
    from kustream.library_store.library import open_library
    from kustream.sources.outputs import output_folder
    from kustream.sources.selection import Selection

    settings, store = MatchSettings(split_tiers(tiers), tolerance, constraint, beam_filling), output_folder(out)
    selection = Selection.of(start, end, bbox, product_version, sample)
    with library_is_required():
        opened = open_library(library, verify=True)
    found = granules_in(locations, opened.provenance.prefer_own_version(selection)).required()
    if opened.size_warning:
        complain(f"warning: {opened.size_warning}")
    failures, warned, replaced = 0, set(), Counter[str]()
    with shown("correcting", found) as granules:
        for entry, written in correct_files(granules, opened, settings, store, jobs=jobs, skip_existing=skip_existing):
            if isinstance(written, GranuleError):
                failures += 1
                report_failure(entry.address, written)
            elif isinstance(written, Skipped):
                print(f"{store.address}/{written.name}: skipped, already up to date")
            elif written is None:
                complain(f"left out by the filters: {entry.address}")
            else:
                for warning in written.warnings:
                    if warning not in warned or "scans" in warning:  # What is true of the library is said once.
                        complain(f"warning: {entry.name}: {warning}")
                warned.update(written.warnings)
                replaced.update(written.changed)
                skipped = f", {counted(written.bad_scans, 'bad scan')} skipped" if written.bad_scans else ""
                facts = f"{counted(written.profiles, 'profile')}, {written.matched:,} matched{skipped}"
                print(f"{store.address}/{written.name}: {facts}")
    for setting, count in replaced.items():
        complain(f"warning: replaced {counted(count, 'product')} made with another {setting}")
    finish(failures=failures)


def evaluate(
    locations: Locations,
    out: Annotated[str, typer.Option(metavar="DIR", help="Where report.json and report.html go; may be in s3://.")],
    library: Annotated[str | None, typer.Option(metavar="DIR", help="A library built from other granules.")] = None,
    cross_validate: Annotated[
        bool, typer.Option("--cross-validate", help="Use these granules' own standards, more than 8 scans away.")
    ] = False,
    tiers: Tiers = "envelope,nearest",
    tolerance: Tolerance = 0.4,
    constraint: Constraint = "auto",
    beam_filling: BeamFilling = True,
    jobs: Jobs = 2,
    start: Start = None,
    end: End = None,
    bbox: Bbox = None,
    product_version: ProductVersion = None,
    sample: Sample = None,
) -> None:
    """Score the method against the official PIA and the paper."""
    if cross_validate == (library is not None):
        raise ConfigError("give either --library DIR or --cross-validate")
    from kustream.core.matching.matches import MatchSettings, split_tiers
    from kustream.evaluation.evaluate import evaluate_granules
    from kustream.evaluation.report_html import write_report
    from kustream.evaluation.report_text import report_lines
    from kustream.library_store.library import open_library
    from kustream.sources.outputs import location_in, output_folder
    from kustream.sources.selection import Selection

    settings, folder = MatchSettings(split_tiers(tiers), tolerance, constraint, beam_filling), output_folder(out)
    selection = Selection.of(start, end, bbox, product_version, sample)
    with library_is_required():
        opened = open_library(library, verify=True) if library else None
    found = granules_in(locations, opened.provenance.prefer_own_version(selection) if opened else selection).required()
    with shown("evaluating", found) as granules:
        evaluation = evaluate_granules(granules, opened, settings, jobs=jobs)
    for path, error in evaluation.failed.items():
        report_failure(path, error)
    report = write_report(evaluation, folder)
    for warning in report["warnings"]:
        complain(f"warning: {warning}")
    print(*report_lines(report), f"report: {location_in(folder, 'report.html')}", sep="\n")
    finish(failures=len(evaluation.failed))
