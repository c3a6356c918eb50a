"""The commands that take a product: `plot`, `explain` and `export`."""

import itertools
import warnings
from typing import TYPE_CHECKING, Annotated

import typer

from kustream.cli.common import complain, counted, library_is_required
from kustream.core.errors import KustreamWarning
from kustream.system.files import PRODUCT_SUFFIX, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kustream.products.product import Product
    from kustream.sources.inputs import InputFile
    from kustream.sources.outputs import OutputFile

ProductFile = Annotated[str, typer.Argument(help="A .kustream.nc file; may be in s3://.")]
PictureFile = Annotated[
    str, typer.Option(metavar="FILE.png", help="The picture: .png, .svg or .pdf; or a folder. May be in s3://.")
]


def picture_file(location: str) -> "OutputFile":
    from kustream.plots.figures import picture_format
    from kustream.sources.outputs import OutputFile

    picture_format(out := OutputFile.of(location))
    return out


def save_picture(figure: "Figure", out: "OutputFile") -> None:
    from kustream.plots import coastlines, figures

    for warning in figures.save(figure, out):
        complain(f"warning: {warning}")
    if coastlines.data_folder() is None:
        complain(f"note: {coastlines.MISSING}")


def _read(location: "InputFile | str") -> "Product":
    from kustream.products.product import read_product

    with warnings.catch_warnings(record=True, action="always", category=KustreamWarning) as caught:
        product = read_product(location)
    for warning in caught:
        complain(f"warning: {warning.message}")
    return product


def _picture_name(product: "Product", *details: object) -> str:
    """For a picture that goes into a folder. It is cut to fit any file system."""
    from kustream.products.storing import product_name

    stem = product_name(product.attributes["granule"]).removesuffix(PRODUCT_SUFFIX).encode()[:200]
    return ".".join([stem.decode(errors="ignore"), *(str(detail) for detail in details if detail), "png"])


def plot(
    products: Annotated[
        list[str], typer.Argument(metavar="PRODUCT", help="Product files, folders or patterns; may be in s3://.")
    ],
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
    from kustream.products.product import find_products

    picture, (file, *others) = picture_file(out), find_products(products)
    first = _read(file)
    figure = draw_products(itertools.chain([first], map(_read, others)), variable, ray=ray, box=parse_map_box(bbox))
    details = others and f"and-{len(others)}-more", variable, ray is not None and f"ray-{ray}"
    picture = picture.named(_picture_name(first, *details))
    save_picture(figure, picture)
    print(picture.location)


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
        str | None, typer.Option(metavar="FILE", help="The product's granule, for the official values.")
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
    from kustream.products.product import check_one_granule
    from kustream.sources.fetch import granule_file
    from kustream.sources.inputs import resolve_inputs

    picture, profiles = picture_file(out), _read(product)
    check_one_granule(profiles)
    row = choose_profile(profiles, scan, ray, latitude, longitude)
    with library_is_required():
        opened = open_library(library, verify=True)
        with granule_file(resolve_inputs(granule) if granule else None, profiles.attributes["granule"]) as path:
            explanation = explain_profile(profiles, opened, row, path)
    picture = picture.named(_picture_name(profiles, f"scan-{profiles['scan'][row]}", f"ray-{profiles['ray'][row]}"))
    save_picture(draw_explanation(explanation), picture)
    print(*map(printable, in_words(explanation)), picture.location, sep="\n")


def export(
    product: ProductFile,
    granule: Annotated[str, typer.Option(metavar="FILE", help="The product's granule, or a source that has it.")],
    out: Annotated[
        str, typer.Option(metavar="FILE", help="The copy; in a folder, it gets the granule's name. May be in s3://.")
    ],
    matched_only: Annotated[
        bool, typer.Option("--matched-only", help="Keep the official values on fallback rays.")
    ] = False,
) -> None:
    """Copy a granule, with our PIA, Ze and rain rate in place of the official ones."""
    from kustream.products.export import export_granule
    from kustream.sources.inputs import resolve_inputs
    from kustream.sources.outputs import OutputFile

    exported = export_granule(_read(product), resolve_inputs(granule), OutputFile.of(out), matched_only=matched_only)
    for warning in exported.warnings:
        complain(f"warning: {warning}")
    print(f"{exported.location}: {counted(exported.rays, 'ray')} replaced")
