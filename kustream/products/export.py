"""A copy of a granule with our values in place of the official ones, for tools that read only GPM's own files."""

import os
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from kustream.core.errors import ConfigError, GranuleError
from kustream.core.matching.matches import MatchFlag
from kustream.granules.header import EXPORT_ENTRY, SYNTHETIC_SYSTEM, header_text
from kustream.granules.opening import open_granule
from kustream.granules.pairing import check_pairing
from kustream.granules.swath import EXPORT_FLAG
from kustream.hdf5.decompression import decompress, is_compressed_file
from kustream.hdf5.files import open_hdf5, translate_errors
from kustream.plots.derived import followed_pia
from kustream.products.export_fields import write_fields
from kustream.products.product import Product, check_one_granule
from kustream.sources.connect import Location
from kustream.sources.fetch import granule_file
from kustream.sources.outputs import OutputFile
from kustream.system.files import COMPRESSED_SUFFIXES, PRODUCT_SUFFIX


class Exported(NamedTuple):
    location: Path | str
    rays: int
    warnings: list[str]


def export_granule(
    product: Product, granule: Location | Iterable[Location], out: OutputFile, *, matched_only: bool = False
) -> Exported:
    """The copy appears whole or not at all."""
    check_one_granule(product)
    with granule_file(granule, product.attributes["granule"]) as path:
        return _export(product, path, out, matched_only)


def _export(product: Product, granule: Path, out: OutputFile, matched_only: bool) -> Exported:
    out = out.named(granule.stem if granule.suffix.lower() in COMPRESSED_SUFFIXES else granule.name)
    with open_granule(granule) as opened:
        if opened.is_export:
            raise ConfigError(f"{granule} is itself an export; give the original granule")
        check_pairing(product.variables, product.attributes, opened)
    is_replaced = np.isfinite(followed_pia(product.variables, product.attributes))
    if matched_only:
        is_replaced &= product["match_flag"] != MatchFlag.FALLBACK
    variables = {name: values[is_replaced] for name, values in product.items()}
    with out.staged() as staged:
        if staged.path.exists() and (os.path.samefile(staged.path, granule) or _is_original(staged.path)):
            reason = "is an original granule or a product, and is never overwritten"
            raise ConfigError(f"{out.location} {reason}; choose another name")
        with granule.open("rb") as original, open(staged.scratch.path, "r+b") as copy:
            if is_compressed_file(original):
                copy.writelines(decompress(original))
            else:
                original.seek(0)
                shutil.copyfileobj(original, copy)
            with h5py.File(copy, "r+") as file:
                _mark_header(file, product)
                warnings = write_fields(file, variables, product.attributes) if opened.scans else []
        warnings += staged.keep()
    return Exported(out.location, int(is_replaced.sum()), warnings)


def _is_original(path: Path) -> bool:
    with suppress(GranuleError), open_hdf5(path) as file, translate_errors():
        return EXPORT_ENTRY not in header_text(file.attrs)[1]
    return path.name.endswith(PRODUCT_SUFFIX)


def _mark_header(file: h5py.File, product: Product) -> None:
    """Say in the header what was changed. The DOI is removed, since it names NASA's data."""
    (name, text), facts = header_text(file.attrs), product.attributes
    text = re.sub(r"\bDOI=[^;\n]*", "DOI=", text)
    text = re.sub(rf"\bProcessingSystem=(?!{SYNTHETIC_SYSTEM})[^;\n]*", "ProcessingSystem=kustream", text)
    statement = (
        f"no longer a NASA or JAXA product - kustream {facts['kustream_version']} with "
        f"{'SYNTHETIC data and ' if facts['synthetic'] else ''}library {facts['library_id']} replaced PIA Ze and "
        f"near-surface values where {EXPORT_FLAG} is not 0"
    )
    text = f"{text.rstrip()}\n{EXPORT_ENTRY}={statement};\n".lstrip()
    file.attrs[name] = text if isinstance(file.attrs.get(name), str) else np.bytes_(text.encode())
