"""Where each version keeps the datasets that we read, and the checks that they pass before any is read."""

import math

import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.core.profiles import BINS, RAY_SLOTS
from kustream.hdf5.files import missing_filter

MAX_SCANS = 200_000
"""25 orbits."""
MAX_CHUNK_BYTES = 1 << 30
BLOCK_SCANS = 3840
"""Scans read at once. HDF5 takes memory for every chunk that one read touches."""

SWATHS = ("FS", "NS")
"""V07 and later; V04 to V06."""

SCAN_TIME = tuple(f"ScanTime/{part}" for part in ("Year", "Month", "DayOfMonth", "Hour", "Minute", "Second"))
BRIGHT_BAND = ("CSF/binBBTop", "CSF/binBBPeak", "CSF/binBBBottom")
BRIGHT_BAND_HEIGHTS = ("CSF/heightBB", "CSF/widthBB")
"""In m. Read only to compare with a ground radar."""
OFFICIAL_ZE = ("SLV/zFactorFinal", "SLV/zFactorCorrected")
OFFICIAL_NEAR_ZE = ("SLV/zFactorFinalNearSurface", "SLV/zFactorCorrectedNearSurface")
OFFICIAL_RAIN_RATE = "SLV/precipRateNearSurface"
OFFICIAL_SURFACE_ZE = ("SLV/zFactorFinalESurface", "SLV/zFactorCorrectedESurface")
OFFICIAL_SURFACE_RAIN_RATE = "SLV/precipRateESurface"
HAIL_FLAGS = ("CSF/flagHeavyIcePrecip", "CSF/flagHail")
EXPORT_FLAG = "SLV/flagKustream"
TRUE_PIA = "Synthetic/piaTrue"
STANDARD_INPUTS = ("SRT/reliabFactor", "SLV/piaFinal")
"""Needed to build a library, never to correct."""
DUAL_RELIABILITY = ("SRT/pathAtten", "SRT/stddevEff")
"""What stands in for `reliabFactor` in 2A-DPR, where that is the reliability of both bands together."""

# The axes that follow (scan, ray); None for one value per scan. 2A-DPR may add a last axis of frequencies.
_REQUIRED: dict[str, tuple[int, ...] | None] = {
    "PRE/flagPrecip": (),
    "PRE/zFactorMeasured": (BINS,),
    "VER/attenuationNP": (BINS,),
    **dict.fromkeys(("Latitude", "Longitude", "PRE/landSurfaceType", "CSF/typePrecip", "CSF/flagBB"), ()),
    **dict.fromkeys(("PRE/binStormTop", "PRE/binClutterFreeBottom", "PRE/binRealSurface", "VER/binZeroDeg"), ()),
    **dict.fromkeys((*SCAN_TIME, "scanStatus/dataQuality")),
}
_OPTIONAL: dict[str, tuple[int, ...] | None] = {
    "ScanTime/MilliSecond": None,
    "DSD/binNode": (5,),
    "SRT/stddevEff": (3,),
    "PRE/snowIceCover": (),
    **dict.fromkeys(("PRE/ellipsoidBinOffset", "PRE/localZenithAngle", "SRT/pathAtten", TRUE_PIA), ()),
    **dict.fromkeys(
        (*STANDARD_INPUTS, *BRIGHT_BAND, *OFFICIAL_NEAR_ZE, OFFICIAL_RAIN_RATE, EXPORT_FLAG, "SRT/reliabFlag"), ()
    ),
    **dict.fromkeys((*OFFICIAL_SURFACE_ZE, OFFICIAL_SURFACE_RAIN_RATE, *HAIL_FLAGS, *BRIGHT_BAND_HEIGHTS), ()),
    **dict.fromkeys(OFFICIAL_ZE, (BINS,)),
}
CORRECTION_INPUTS = {
    path: axes
    for path, axes in (_REQUIRED | _OPTIONAL).items()
    if not path.startswith(("SLV/", "Synthetic/", *BRIGHT_BAND_HEIGHTS))
}
"""All that a correction may read."""


class Swath:
    """The Ku-band datasets of one granule, by their path inside the swath group.

    An optional one joins `datasets` when `has` first asks for it, so one that a job does not use cannot fail it.
    """

    def __init__(self, file: h5py.File, name: str) -> None:
        self._axes = _REQUIRED | _OPTIONAL
        self._file, self._name, self._sought = file, name, set(_REQUIRED)
        found = {path: _find(file, name, path) for path in _REQUIRED}
        self.datasets = {path: dataset for path, dataset in found.items() if dataset is not None}
        self.require(tuple(_REQUIRED))
        shape: tuple[int, ...] = self.datasets["PRE/flagPrecip"].shape or ()
        if len(shape) < 2:
            raise GranuleError("bad_layout", f"PRE/flagPrecip has shape {shape}, not (scan, ray)")
        self.scans, self.rays = shape[:2]
        if self.scans > MAX_SCANS or self.rays > RAY_SLOTS:
            limit = f"the limit is {MAX_SCANS} scans of {RAY_SLOTS} rays"
            raise GranuleError("too_large", f"the granule declares {self.scans} scans of {self.rays} rays; {limit}")
        for path, dataset in self.datasets.items():
            self._check(path, dataset)

    def has(self, path: str) -> bool:
        """Whether the granule has this dataset."""
        if path not in self._sought:
            if (dataset := _find(self._file, self._name, path)) is not None:
                self._check(path, dataset)
                self.datasets[path] = dataset
            self._sought.add(path)
        return path in self.datasets

    def require(self, paths: tuple[str, ...]) -> None:
        """Refuse a granule that lacks any of `paths`."""
        if missing := [path for path in paths if not self.has(path)]:
            raise GranuleError("missing_datasets", f"missing datasets: {', '.join(missing)}")

    def has_frequencies(self, path: str) -> bool:
        """Whether the dataset's last axis is 2A-DPR's (Ku, Ka)."""
        return len(self.datasets[path].shape) > len(self._expected_shape(path))

    def read_scans(self, path: str, scans: slice) -> Array:
        """The Ku band's values in a run of whole scans."""
        try:
            values: Array = self.datasets[path][scans]
        except OSError as error:
            raise missing_filter(self.datasets[path]) or error from None
        return values[..., 0] if self.has_frequencies(path) else values

    def _expected_shape(self, path: str) -> tuple[int, ...]:
        axes = self._axes[path]
        return (self.scans,) if axes is None else (self.scans, self.rays, *axes)

    def _check(self, path: str, dataset: h5py.Dataset) -> None:
        shape, expected = dataset.shape or (), self._expected_shape(path)
        if math.prod(shape) > MAX_SCANS * RAY_SLOTS * BINS * 2:
            raise GranuleError("too_large", f"{path} declares the shape {shape}, past the limit of {MAX_SCANS} scans")
        if shape not in (expected, (*expected, 1), (*expected, 2)):
            raise GranuleError("bad_layout", f"{path} has shape {shape}; expected {expected}")
        if dataset.dtype.kind not in "iuf":
            raise GranuleError("bad_layout", f"{path} holds {dataset.dtype}, not numbers")
        if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
            raise GranuleError("bad_layout", f"{path} is packed with scale_factor or add_offset; unpack it first")
        if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_CHUNK_BYTES:
            raise GranuleError("too_large", f"{path} declares chunks of {dataset.chunks}, past the limit of 1 GiB")


def as_integers(values: Array) -> Array:
    """Tools that mask fill values rewrite integers as floats with NaN."""
    if values.dtype.kind == "f":
        values = np.where(np.abs(values) < 2**31, values, -9999)
    return values.astype(np.int64)


def swath_name(file: h5py.File) -> str | None:
    """The Ku swath in this file, as a group or as the prefix of flattened names."""
    names = [str(name) for name in file]
    return next((swath for swath in SWATHS if any(name.partition("_")[0] == swath for name in names)), None)


def _find(file: h5py.File, swath: str, path: str) -> h5py.Dataset | None:
    """Look a dataset up one link at a time, so that no link out of the file is ever followed."""
    parts = [swath, *path.split("/")]
    node = file
    for part in parts if file.id.links.exists(swath.encode()) else ["_".join(parts)]:
        if not isinstance(node, h5py.Group) or not node.id.links.exists(part.encode()):
            return None
        if node.id.links.get_info(part.encode()).type != h5py.h5l.TYPE_HARD:
            raise GranuleError("external_data", f"{path} is reached through an external or soft link; refused")
        node = node[part]
    if not isinstance(node, h5py.Dataset):
        return None
    if node.is_virtual or node.external:
        kind = "is a virtual dataset" if node.is_virtual else "uses external storage"
        raise GranuleError("external_data", f"{path} {kind}; refused")
    return node
