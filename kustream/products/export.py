"""A copy of a granule with our values in place of the official ones, for tools that read only GPM's own files."""

import os
import re
import shutil
from contextlib import closing, suppress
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
from kustream.products.product import Product
from kustream.system.files import COMPRESSED_SUFFIXES, PRODUCT_SUFFIX
from kustream.system.scratch import Scratch


class Exported(NamedTuple):
    path: Path
    rays: int
    warnings: list[str]


def export_granule(product: Product, granule: Path, out: Path, *, matched_only: bool = False) -> Exported:
    """The copy appears whole or not at all."""
    if out.is_dir():
        out /= granule.stem if granule.suffix.lower() in COMPRESSED_SUFFIXES else granule.name
    with open_granule(granule) as opened:
        if opened.is_export:
            raise ConfigError(f"{granule} is itself an export; give the original granule")
        check_pairing(product.variables, product.attributes, opened)
    if out.exists() and (os.path.samefile(out, granule) or _is_original(out)):
        raise ConfigError(f"{out} is an original granule or a product, and is never overwritten; choose another name")
    is_replaced = np.isfinite(followed_pia(product.variables, product.attributes))
    if matched_only:
        is_replaced &= product["match_flag"] != MatchFlag.FALLBACK
    variables = {name: values[is_replaced] for name, values in product.items()}
    with closing(Scratch(out.parent)) as scratch:
        with granule.open("rb") as original, open(scratch.path, "r+b") as copy:
            if is_compressed_file(original):
                copy.writelines(decompress(original))
            else:
                original.seek(0)
                shutil.copyfileobj(original, copy)
            with h5py.File(copy, "r+") as file:
                _mark_header(file, product)
                warnings = write_fields(file, variables, product.attributes) if opened.scans else []
        scratch.keep(out)
    return Exported(out, int(is_replaced.sum()), warnings)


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
