"""A copy of a granule with our values in place of the official ones, for tools that read only GPM's own files."""

import os
import re
import shutil
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError, GranuleError
from kustream.core.matching.matches import MatchFlag
from kustream.granules.header import EXPORT_ENTRY, SYNTHETIC_SYSTEM, header_text
from kustream.granules.opening import open_granule
from kustream.granules.pairing import check_pairing
from kustream.granules.swath import (
    EXPORT_FLAG,
    OFFICIAL_NEAR_ZE,
    OFFICIAL_RAIN_RATE,
    OFFICIAL_ZE,
    Swath,
    swath_name,
)
from kustream.hdf5.decompression import decompress, is_compressed_file
from kustream.hdf5.files import open_hdf5, translate_errors
from kustream.products.product import Product
from kustream.system.files import COMPRESSED_SUFFIXES, PRODUCT_SUFFIX
from kustream.system.scratch import Scratch

_FILL = -9999.9
_REPLACED = {
    "pia": ("SLV/piaFinal",),
    "ze": OFFICIAL_ZE,
    "ze_near_surface": OFFICIAL_NEAR_ZE,
    "rain_rate_near_surface": (OFFICIAL_RAIN_RATE,),
}
_BLOCK_SCANS = 30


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
    # The PIA that Ze ends on.
    values = dict(product, pia=product["pia_best" if product.attributes.get("constraint") == "best" else "pia"])
    is_replaced = np.isfinite(values["pia"]) & ((product["match_flag"] != MatchFlag.FALLBACK) | (not matched_only))
    with closing(Scratch(out.parent)) as scratch:
        with granule.open("rb") as original, open(scratch.path, "r+b") as copy:
            if is_compressed_file(original):
                copy.writelines(decompress(original))
            else:
                original.seek(0)
                shutil.copyfileobj(original, copy)
            with h5py.File(copy, "r+") as file:
                _mark_header(file, product)
                warnings = (
                    _replace(file, {name: column[is_replaced] for name, column in values.items()})
                    if opened.scans
                    else []
                )
        scratch.keep(out)
    return Exported(out, int(is_replaced.sum()), warnings)


def _is_original(path: Path) -> bool:
    with suppress(GranuleError), open_hdf5(path) as file, translate_errors():
        return EXPORT_ENTRY not in header_text(file.attrs)[1]
    return path.name.endswith(PRODUCT_SUFFIX)


def _mark_header(file: h5py.File, product: Product) -> None:
    """The DOI goes, since it names NASA's data."""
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


def _replace(file: h5py.File, values: dict[str, Array]) -> list[str]:
    """Returns a warning for each official field that stays."""
    swath, warnings = Swath(file, swath_name(file) or "FS"), []
    for variable, paths in _REPLACED.items():
        if not (path := next(filter(swath.has, paths), None)):
            warnings.append(f"the granule has no {paths[0]}, so our {variable} is not in the export")
        elif variable not in values:
            warnings.append(
                f"this product has no {variable}, so {path} keeps its official values; correct the granule again"
            )
        else:
            _write(swath.datasets[path], values["scan"], values["ray"], values[variable], swath.has_frequencies(path))
    _add_flag(file, swath.datasets["Latitude"], values)
    return warnings


def _write(dataset: h5py.Dataset, scan: Array, ray: Array, values: Array, has_frequencies: bool) -> None:
    """Only the stretches that change are read and written. Of two bands, Ku is the first."""
    fill, step = np.ravel(dataset.attrs.get("_FillValue", _FILL))[0], (dataset.chunks or [_BLOCK_SCANS])[0]
    for start in np.unique(scan // step) * step:
        block, rows = dataset[start : start + step], (scan >= start) & (scan < start + step)
        (block[..., 0] if has_frequencies else block)[scan[rows] - start, ray[rows]] = np.where(
            np.isnan(values[rows]), fill, values[rows]
        )
        dataset[start : start + step] = block


def _add_flag(file: h5py.File, latitude: h5py.Dataset, values: dict[str, Array]) -> None:
    flags = np.zeros(latitude.shape[:2], np.int8)
    flags[values["scan"], values["ray"]] = values["match_flag"] + 1
    # A subset may have flattened its names.
    name = latitude.name.replace(
        "Latitude", EXPORT_FLAG.replace("/", "_") if "_Latitude" in latitude.name else EXPORT_FLAG
    )
    flag = file.create_dataset(name, data=flags, compression="gzip")
    meanings = " ".join(["official", *(f"kustream_{tier.name.lower()}" for tier in MatchFlag)])
    texts = {
        "DimensionNames": "nscan,nray",
        "long_name": "whose PIA, Ze and near-surface values the ray has",
        "flag_meanings": meanings,
    }
    flag.attrs.update(
        {key: np.bytes_(text) for key, text in texts.items()}, flag_values=np.arange(len(MatchFlag) + 1, dtype=np.int8)
    )
    for own, shared in zip(flag.dims, latitude.dims, strict=False):
        for scale in shared.values():
            own.attach_scale(scale)
