"""The command `compare`."""

import textwrap
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from kustream.cli.batch import Jobs
from kustream.cli.common import complain, counted, finish
from kustream.cli.progress import progress
from kustream.system.files import printable

_LISTS = ("--granule", "--radar")


class ListsAfterOptions(TyperCommand):
    """Lets `--radar` and `--granule` take all the names that follow, as a shell pattern gives them."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelled_out: list[str] = []
        option = None
        for argument in args:
            if argument.startswith("-"):
                option = argument.partition("=")[0]
            elif option in _LISTS and spelled_out[-1] != option:
                spelled_out.append(option)
            spelled_out.append(argument)
        return super().parse_args(ctx, spelled_out)


def compare(
    products: Annotated[list[str], typer.Argument(metavar="PRODUCT...", help="Product files, or folders of them.")],
    granule: Annotated[list[str], typer.Option(metavar="FILE_OR_FOLDER...", help="The products' granules.")],
    radar: Annotated[
        list[str],
        typer.Option(metavar="VOLUME...", help="ODIM, CfRadial or NEXRAD level II files, or folders of them."),
    ],
    out: Annotated[str, typer.Option(metavar="DIR", help="Where compare.html, compare.json and matched.nc go.")],
    max_minutes: Annotated[
        float, typer.Option(metavar="F", help="How far the middle of a radar's scan may be from the overpass.")
    ] = 5.0,
    field: Annotated[
        str | None, typer.Option(metavar="NAME", help="The reflectivity field, if not the usual one.")
    ] = None,
    band: Annotated[
        str | None, typer.Option(metavar="S|C|X", help="The band of radars whose files do not say.  [default: S]")
    ] = None,
    ground_corrected: Annotated[
        bool,
        typer.Option("--ground-corrected", help="Rank on C and X band too: their field is corrected for attenuation."),
    ] = False,
    jobs: Jobs = 2,
) -> None:
    """Compare our Ze and the official Z with ground radars, and say which agrees better."""
    from kustream.ground.comparison import Settings, run_comparison
    from kustream.ground.report import PAGE_NAME, check_output_folder, write_report
    from kustream.products.product import find_products
    from kustream.sources.outputs import local_folder

    check_output_folder(folder := local_folder(out))
    settings, found = Settings(max_minutes, field, band, ground_corrected), find_products(products)
    with run_comparison(
        found,
        granule,
        radar,
        settings,
        jobs=jobs,
        show_progress=progress,
        on_failure=lambda name, reason: complain(f"failed: {name}: {reason}"),
    ) as comparison:
        report = write_report(comparison, folder)
    for warning in report["warnings"]:
        complain(f"warning: {warning}")
    if unpaired := report["unpaired"]:
        complain(f"note: {counted(len(unpaired), 'product')} had no radar volume. The nearest miss: {unpaired[0]}")
    print(*_summary(report), printable(str(folder / PAGE_NAME)), sep="\n")
    finish(failures=len(report["failures"]))


def _summary(report: dict[str, Any]) -> list[str]:
    rain, mark = report["groups"]["below_melting"], "SYNTHETIC data. " if report["synthetic"] else ""
    lines = [
        textwrap.fill(mark + report["verdict"], 100),
        f"{counted(len(report['pairs']), 'pair')} of a product and a radar volume, "
        f"{counted(report['groups']['all']['count'], 'matched volume')}, {rain['count']:,} below the melting layer",
    ]
    if rain["count"] > 1:
        labels = {"zm": "Zm", "official": "official", "kustream": "kustream"}
        scores = (f"{label} {rain[key]['bias_db']:+.2f} ± {rain[key]['sd_db']:.1f}" for key, label in labels.items())
        lines.append(f"satellite minus ground there: {', '.join(scores)} dB")
    for radar in report["radars"]:
        if (offset_db := radar["calibration_offset_db"]) is not None:
            lines.append(f"calibration offset of {radar['name']}: {offset_db:+.2f} dB")
    return lines
