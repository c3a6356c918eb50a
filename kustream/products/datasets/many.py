"""Many product files as one Dataset over `profile`. A file is open only while something is read from it."""

import functools
import io
import itertools
import os
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from kustream.core.arrays import Array
from kustream.core.errors import KustreamError
from kustream.core.fields import FIELDS
from kustream.core.matching.duplicates import is_first_observation
from kustream.core.profiles import BINS
from kustream.legacy.products import with_implied_settings
from kustream.products.datasets.layout import TIME, as_time, heights, labelled
from kustream.products.datasets.lazy import lazy_rows
from kustream.products.joined import LABELS, SETTINGS, read_parts, shared_attributes
from kustream.products.netcdf import (
    VERSION_ATTRIBUTE,
    fields_of,
    open_netcdf,
    packing_warning,
    profile_rows,
    read_variables,
)
from kustream.sources.inputs import InputFile, open_input
from kustream.system.locks import is_locked

_TIME_AND_POSITION = ("time", "latitude", "longitude")
_FINGERPRINTED = ("profile_key", "pia", "pia_best", "rain_rate_near_surface")
_SPARE_BYTES = 1 << 26


class _Spare(bytes):
    """A file's content. `to_netcdf` empties its target before it reads the Dataset, whose own file that may be."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Spare, ()  # dask pickles each variable.


@dataclass(frozen=True)
class _File:
    source: InputFile
    mark: object
    """While it is unchanged, so is the file."""
    fingerprint: tuple[int, int]
    """Tells a file that was touched or written again from one with another result."""
    attributes: dict[str, Any]
    parts: list[dict[str, Any]]
    """The attributes of each granule's product in it. Only a file that the user has joined has several."""
    rows: Array
    """The rows of the file that are in the Dataset."""
    part: Array
    """For each of those, its index in `parts`."""
    warning: str | None
    spare: _Spare = field(default=_Spare(), repr=False)

    def read(self, names: Sequence[str], rows: Array) -> dict[str, Array]:
        content, mark = open_input(self.source)
        if mark != self.mark and self.spare and _is_being_written(self.source):
            content = io.BytesIO(self.spare)
        is_untouched = mark == self.mark
        with open_netcdf(content, self.source, self.attributes if is_untouched else None) as (file, attributes):
            if is_untouched and open_input(self.source)[1] != mark:  # It changed just as it was being opened.
                return self.read(names, rows)
            if not is_untouched and _fingerprint(file, attributes, profile_rows(file, attributes)) != self.fingerprint:
                raise KustreamError(f"{self.source} has been replaced since it was opened; call open_products again")
            return read_variables(file, attributes, names, rows)


def many_dataset(sources: Iterable[InputFile], *, drop_repeats: bool) -> tuple[xr.Dataset, list[str]]:
    """The Dataset, in the order of the granules' times, and what the user should know about it.

    A variable that an older product lacks is missing in its rows.
    """
    files = sorted(map(_opened, sources), key=lambda file: (file.parts[0]["last_scan_time"], str(file.source)))
    files = _with_spares(files)
    files = _without_repeats(files) if drop_repeats else files
    parts = [part for file in files for part in file.parts]
    labels = {name: sorted({part[name] for part in parts}, key=str) for name in LABELS}
    labels = {name: values for name, values in labels.items() if name == "granule" or len(values) > 1}
    starts = np.cumsum([0, *(len(file.rows) for file in files)])
    arrays = {}
    for name, dtype in _dtypes(parts, labels).items():
        is_per_bin = name == "height" or (name in FIELDS and FIELDS[name].per_bin)
        shape = (int(starts[-1]), BINS) if is_per_bin else (int(starts[-1]),)
        read = functools.partial(_gather, files, starts, name, dtype, shape[1:])
        arrays[name] = ("profile", "bin")[: len(shape)], lazy_rows(shape, dtype, read)
    warnings = [_mixture_warning(name, values) for name, values in labels.items() if name in SETTINGS]
    warnings += [f"{file.source}: {file.warning}" for file in files if file.warning]
    warnings += [] if drop_repeats else _repeat_warnings(files)
    attributes = {key: value for key, value in shared_attributes(parts).items() if key != "granule"}
    return labelled(arrays, attributes), warnings


def _dtypes(parts: list[dict[str, Any]], labels: Mapping[str, list[Any]]) -> dict[str, np.dtype[Any]]:
    """The type of each variable and coordinate of the joined Dataset."""
    versions = {part[VERSION_ATTRIBUTE] for part in parts}
    dtypes: dict[str, Any] = {name: one.dtype for name, one in fields_of(max(versions)).items()}
    for name in dtypes.keys() - fields_of(min(versions)).keys():
        if "flag_masks" in FIELDS[name].attributes:
            dtypes[name] = "f4"  # So that it can be NaN: -1 would read as every flag being set.
    dtypes |= {"time": TIME, "height": "f4"}
    for name, values in labels.items():
        # Text has a fixed width, since dask cannot choose the chunks of an array of objects.
        dtypes[name] = np.array(values).dtype if isinstance(values[0], str) else "f8"
    return {name: np.dtype(dtype) for name, dtype in dtypes.items()}


def _mixture_warning(name: str, values: list[Any]) -> str:
    shown = "; ".join(map(str, values[:4])) + ("; ..." if len(values) > 4 else "")
    return (
        f"these products were made with {len(values)} values of {name} ({shown}), so their numbers may not be "
        f"comparable; the coordinate {name} says which each profile has"
    )


def _repeat_warnings(files: list[_File]) -> list[str]:
    """A copy of a product, or a joined file that is saved beside its products, would double their profiles."""
    names = Counter(name for file in files for name in {part["granule"] for part in file.parts})
    seen, repeats = set(), []
    for file in files:
        is_joined = len(file.parts) > 1 or "granule" not in file.attributes
        result = tuple(file.parts[0][name] for name in ("granule_digest", "profiles", *SETTINGS)), file.fingerprint[1]
        if len(file.rows) and (result in seen or (is_joined and any(names[p["granule"]] > 1 for p in file.parts))):
            repeats.append(file.source)
        seen.add(result)
    if not repeats:
        return []
    which = f"{repeats[0]} and {len(repeats) - 1:,} more hold" if repeats[1:] else f"{repeats[0]} holds"
    return [f"{which} granules that other files here hold too; drop_repeats=True keeps each profile once"]


def _opened(source: InputFile) -> _File:
    source = Path(os.path.abspath(source)) if isinstance(source, Path) else source
    content, mark = open_input(source)
    with open_netcdf(content, source) as (file, attributes):
        rows = profile_rows(file, attributes)
        parts, part = read_parts(file, attributes, rows)
        parts, fingerprint = list(map(with_implied_settings, parts)), _fingerprint(file, attributes, rows)
        warning = packing_warning(file, attributes)
        return _File(source, mark, fingerprint, attributes, parts, rows.astype(np.int32), part, warning)


def _with_spares(files: list[_File]) -> list[_File]:
    """Only a small Dataset keeps its files' content."""
    paths = [file.source for file in files if isinstance(file.source, Path)]
    if len(paths) < len(files) or sum(path.stat().st_size for path in paths) > _SPARE_BYTES:
        return files
    return [replace(file, spare=_Spare(path.read_bytes())) for file, path in zip(files, paths, strict=True)]


def _is_being_written(source: InputFile) -> bool:
    with suppress(OSError), open(str(source), "rb") as file:
        return is_locked(file)
    return False


def _fingerprint(file: h5py.File, attributes: Mapping[str, Any], rows: Array) -> tuple[int, int]:
    """Of the attributes, the main results, and the compressed size of Ze, which changes with almost any value."""
    checksum = zlib.crc32(ascii(sorted(attributes.items())).encode())
    for values in (rows, *read_variables(file, attributes, _FINGERPRINTED, rows).values()):
        checksum = zlib.crc32(values.data, checksum)
    return checksum, file["ze"].id.get_storage_size()


def _without_repeats(files: list[_File]) -> list[_File]:
    """An observation is kept from the newest product version, and from the archive rather than the live feed."""
    parts = [part for file in files for part in file.parts]
    first_parts = np.cumsum([0, *(len(file.parts) for file in files)])
    part = np.concatenate([first + file.part.astype(int) for first, file in zip(first_parts, files, strict=False)])
    rank = np.argsort(sorted(range(len(parts)), key=lambda number: _preference(parts[number]), reverse=True))
    positions = [file.read(_TIME_AND_POSITION, file.rows) for file in files]
    time, latitude, longitude = (np.concatenate([one[name] for one in positions]) for name in _TIME_AND_POSITION)
    satellites, is_first = np.array([one["satellite"] for one in parts]), np.empty(len(part), bool)
    for satellite in set(satellites):
        own = (satellites == satellite)[part]
        is_first[own] = is_first_observation(time[own], latitude[own], longitude[own], rank[part[own]])
    by_file = np.split(is_first, np.cumsum([len(file.rows) for file in files]))
    return [replace(f, rows=f.rows[kept], part=f.part[kept]) for f, kept in zip(files, by_file, strict=False)]


def _preference(attributes: Mapping[str, Any]) -> tuple[str, bool]:
    is_from_archive = ".RT-" not in attributes["granule"].upper()
    return attributes["granule_product_version"], is_from_archive


def _gather(
    files: list[_File], starts: Array, name: str, dtype: np.dtype[Any], row_shape: tuple[int, ...], profiles: Array
) -> Array:
    """One variable at the given profiles of the Dataset. `starts` has each file's first profile."""
    values = np.empty((len(profiles), *row_shape), dtype)
    owner = np.searchsorted(starts, profiles, side="right") - 1
    edges = np.flatnonzero(np.diff(owner, prepend=-1, append=-1))
    for start, stop in itertools.pairwise(edges):
        file, wanted = files[owner[start]], profiles[start:stop] - starts[owner[start]]
        if name in LABELS:
            values[start:stop] = np.array([part[name] for part in file.parts], dtype)[file.part[wanted]]
        elif name == "height":
            values[start:stop] = heights(file.read(["ellipsoid_bin_offset", "zenith_angle"], file.rows[wanted]))
        elif (found := file.read([name], file.rows[wanted]).get(name)) is None:
            values[start:stop] = np.nan if dtype.kind == "f" else -1
        elif name == "time":
            values[start:stop] = as_time(found)
        else:
            is_flag_as_float = dtype.kind == "f" and found.dtype.kind == "i"
            values[start:stop] = np.where(found < 0, np.nan, found) if is_flag_as_float else found
    return values
