"""The commands that take a product: `plot`, `explain` and `export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kustream.cli.common import complain, counted, library_is_required
from kustream.system.files import as_path, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ProductFile = Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A .kustream.nc file.")]
PictureFile = Annotated[Path, typer.Option(metavar="FILE.png", dir_okay=False, help="The picture: .png, .svg or .pdf.")]


def save_picture(figure: "Figure", out: Path) -> None:
    from kustream.plots import coastlines, figures

    figures.save(figure, as_path(out))
    if coastlines.data_folder() is None:
        complain(f"note: {coastlines.MISSING}")


def plot(
    products: Annotated[list[Path], typer.Argument(metavar="PRODUCT", help="Product files, or folders of them.")],
    out: PictureFile,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="One map of rain_rate, pia_best, quality_flag, ...")
    ] = None,
    ray: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="The section's ray.  [default: the most attenuated]")
    ] = None,
    bbox: Annotated[str | None, typer.Option(metavar="W,S,E,N", help="Show only this box, in degrees.")] = None,
) -> None:
    """Draw a product's maps and height sections, or many products on one map."""
    from kustream.plots.quicklook import draw_products, parse_map_box
    from kustream.products.product import find_products, read_product

    save_picture(
        draw_products(map(read_product, find_products(products)), variable, ray=ray, box=parse_map_box(bbox)), out
    )
    print(out)


def explain(
    product: ProductFile,
    library: Annotated[str, typer.Option(metavar="DIR", help="The library that made the product.")],
    out: PictureFile,
    scan: Annotated[int | None, typer.Option(metavar="N", min=0, help="The profile's scan, from 0.")] = None,
    ray: Annotated[int | None, typer.Option(metavar="N", min=0, help="The profile's ray, from 0.")] = None,
    latitude: Annotated[
        float | None, typer.Option("--latitude", "--lat", metavar="DEG", help="North is positive.")
    ] = None,
    longitude: Annotated[
        float | None, typer.Option("--longitude", "--lon", metavar="DEG", help="East is positive.")
    ] = None,
    granule: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", exists=True, dir_okay=False, help="The product's granule, for the official values."
        ),
    ] = None,
) -> None:
    """Draw, and say, why one profile got its PIA and rain rate.

    Choose it with --scan and --ray, or with --lat and --lon. Otherwise it is the one with the highest rain rate.
    """
    from kustream.explanation.choice import choose_profile
    from kustream.explanation.explanation import explain_profile
    from kustream.explanation.picture import draw_explanation
    from kustream.explanation.words import in_words
    from kustream.library_store.library import open_library
    from kustream.products.product import read_product

    profiles = read_product(product)
    row = choose_profile(profiles, scan, ray, latitude, longitude)
    with library_is_required():
        opened = open_library(library, verify=True)
        explanation = explain_profile(profiles, opened, row, as_path(granule) if granule else None)
    save_picture(draw_explanation(explanation), out)
    print(*map(printable, in_words(explanation)), out, sep="\n")


def export(
    product: ProductFile,
    granule: Annotated[Path, typer.Option(metavar="FILE", exists=True, dir_okay=False, help="The product's granule.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The copy; in a folder, it gets the granule's name.")],
    matched_only: Annotated[
        bool, typer.Option("--matched-only", help="Keep the official values on fallback rays.")
    ] = False,
) -> None:
    """Copy a granule, with our PIA, Ze and rain rate in place of the official ones."""
    from kustream.products.export import export_granule
    from kustream.products.product import read_product

    exported = export_granule(read_product(product), as_path(granule), as_path(out), matched_only=matched_only)
    for warning in exported.warnings:
        complain(f"warning: {warning}")
    print(f"{exported.path}: {counted(exported.rays, 'ray')} replaced")
