"""Write a product's values into the datasets of a granule's copy: in place of official ones, and beside them."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.fields import FIELDS, Field
from kustream.core.matching.matches import MatchFlag
from kustream.granules.swath import (
    EXPORT_FLAG,
    OFFICIAL_NEAR_ZE,
    OFFICIAL_RAIN_RATE,
    OFFICIAL_SURFACE_RAIN_RATE,
    OFFICIAL_SURFACE_ZE,
    OFFICIAL_ZE,
    Swath,
    swath_name,
)
from kustream.legacy.products import near_surface_bins
from kustream.plots.derived import bin_kinds, followed_pia

_REPLACED = {
    "pia": ("SLV/piaFinal",),
    "ze": OFFICIAL_ZE,
    "ze_near_surface": OFFICIAL_NEAR_ZE,
    "rain_rate_near_surface": (OFFICIAL_RAIN_RATE,),
    "ze_surface": OFFICIAL_SURFACE_ZE,
    "rain_rate_surface": (OFFICIAL_SURFACE_RAIN_RATE,),
}
_ADDED = (
    "quality_flag",
    "bin_near_surface",
    "phase_near_surface",
    "pia_beam_filling",
    "beam_unevenness",
    "ze_near_surface_low",
    "ze_near_surface_high",
    *(f"{name}{end}" for name in ("pia_best", "rain_rate_surface") for end in ("", "_low", "_high")),
    "rain_rate_near_surface_low",
    "rain_rate_near_surface_high",
)
_NEAR_SURFACE_BIN = Field("<i2", "range bin of the near-surface Ze and rain rate, counted from 1")
_FILL_VALUES = {"f4": -9999.9, "i2": -9999, "i1": -99}
"""GPM's own, for each type."""
_BLOCK_SCANS = 30


def write_fields(file: h5py.File, variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> list[str]:
    """Write every profile of `variables`. Returns warnings about the official fields that could not be replaced."""
    swath, warnings = Swath(file, swath_name(file) or "FS"), []
    values = _as_exported(variables, attributes)
    rays = values["scan"], values["ray"]
    absent = []
    for variable, paths in _REPLACED.items():
        if not (path := next(filter(swath.has, paths), None)):
            absent.append(paths[0])
        elif variable not in values:
            warnings.append(
                f"this product has no {variable}, so {path} keeps its official values; correct the granule again"
            )
        else:
            _replace(swath.datasets[path], *rays, values[variable], swath.has_frequencies(path))
    if absent:
        warnings.append(f"the granule has no {', '.join(absent)}, so the export has none either")
    latitude = swath.datasets["Latitude"]
    _add_source_flag(latitude, rays, values["match_flag"])
    for variable in _ADDED:
        if variable in values:
            _add_variable(latitude, rays, variable, values[variable])
    return warnings


def _as_exported(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> dict[str, Array]:
    """The product's variables by the conventions of a granule: no Ze in noise, and bins counted from 1."""
    values = dict(variables)
    values["pia"] = followed_pia(variables, attributes)
    kinds = bin_kinds(variables, attributes)
    values["ze"] = np.where(kinds.measured | kinds.estimated, variables["ze"], np.nan)
    values["ze_surface"] = np.take_along_axis(values["ze"], variables["bin_surface"][:, None], axis=1)[:, 0]
    if "ze_near_surface" in variables:
        bins = near_surface_bins(variables)
        values["bin_near_surface"] = np.where(bins >= 0, bins + 1, -1)
    return values


def _replace(dataset: h5py.Dataset, scan: Array, ray: Array, values: Array, has_frequencies: bool) -> None:
    """Only the blocks of scans that change are read and written. Of two bands, Ku is the first."""
    fill = np.ravel(dataset.attrs.get("_FillValue", _FILL_VALUES["f4"]))[0]
    step = dataset.chunks[0] if dataset.chunks else _BLOCK_SCANS
    for start in np.unique(scan // step) * step:
        block, rows = dataset[start : start + step], (scan >= start) & (scan < start + step)
        ku_band = block[..., 0] if has_frequencies else block
        ku_band[scan[rows] - start, ray[rows]] = np.where(np.isnan(values[rows]), fill, values[rows])
        dataset[start : start + step] = block


def _add_source_flag(latitude: h5py.Dataset, rays: tuple[Array, Array], match_flag: Array) -> None:
    flags = np.zeros(latitude.shape[:2], np.int8)
    flags[rays] = match_flag + 1
    attributes = {
        "long_name": "whose PIA, Ze and rain rates the ray has",
        "flag_meanings": " ".join(["official", *(f"kustream_{tier.name.lower()}" for tier in MatchFlag)]),
        "flag_values": np.arange(len(MatchFlag) + 1, dtype=np.int8),
    }
    _add_dataset(latitude, EXPORT_FLAG, flags, attributes)


def _add_variable(latitude: h5py.Dataset, rays: tuple[Array, Array], variable: str, values: Array) -> None:
    """`quality_flag` becomes `SLV/kustreamQualityFlag`, and so on. Other rays get the fill value."""
    field = _NEAR_SURFACE_BIN if variable == "bin_near_surface" else FIELDS[variable]
    kind = np.dtype(field.dtype).str[1:]
    grid = np.full(latitude.shape[:2], _FILL_VALUES[kind], kind)
    is_missing = np.isnan(values) if kind == "f4" else values == -1
    grid[rays] = np.where(is_missing, _FILL_VALUES[kind], values)
    attributes = {"long_name": field.long_name, **field.attributes}
    if variable.startswith("pia"):
        attributes["units"] = "dB"
    _add_dataset(latitude, f"SLV/kustream{variable.title().replace('_', '')}", grid, attributes)


def _add_dataset(latitude: h5py.Dataset, path: str, grid: Array, attributes: Mapping[str, Any]) -> None:
    """A dataset on the dimensions of `latitude`, with the attributes that readers of GPM files expect of each."""
    is_flattened = "_Latitude" in latitude.name  # As some subsetters do to the names.
    name = latitude.name.replace("Latitude", path.replace("/", "_") if is_flattened else path)
    fill = _FILL_VALUES[grid.dtype.str[1:]]
    dataset = latitude.file.create_dataset(name, data=grid, compression="gzip", fillvalue=fill)
    usual = {"DimensionNames": "nscan,nray", "_FillValue": grid.dtype.type(fill), "CodeMissingValue": str(fill)}
    for key, value in {**usual, **attributes}.items():
        dataset.attrs[key] = np.bytes_(value.encode()) if isinstance(value, str) else value
    for own, shared in zip(dataset.dims, latitude.dims, strict=False):
        for scale in shared.values():
            own.attach_scale(scale)
