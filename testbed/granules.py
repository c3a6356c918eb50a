"""Real samples, and ways to rewrite a granule as users' files differ. Nothing made here is ever committed."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import h5py
import netCDF4
import numpy as np

from testbed.needs import REPOSITORY, missing

SAMPLES = Path(os.environ.get("KUSTREAM_TEST_GRANULES", REPOSITORY.parent / "shared" / "data" / "gpm"))
DUAL = ("zFactorMeasured", "attenuationNP", "binRealSurface", "pathAtten", "piaFinal", "dataQuality", "ZenithAngle")


def sample(prefix):
    found = sorted(SAMPLES.glob(prefix + "*"))
    if not found:
        missing(
            f"no sample granule {prefix}* in {SAMPLES}: get it from the GitHub repository wradlib/wradlib-data or "
            "ghiggi/gpm_api_test_data, and put its folder in KUSTREAM_TEST_GRANULES"
        )
    return found[0]


def measured(name):
    """Other real data, which lies beside the folder of sample granules."""
    path = SAMPLES.parent / name
    return path if path.exists() else missing(f"no {path}: docs/validation.md says where it comes from")


@contextmanager
def edited(source, target):
    """Copy a granule and yield its swath group for editing."""
    shutil.copyfile(source, target)
    with h5py.File(target, "r+") as file:
        yield file["FS" if "FS" in file else "NS"]


def ocean_as_land(source, target):
    with edited(source, target) as swath:
        surface = swath["PRE/landSurfaceType"]
        surface[...] = np.where(surface[()] // 100 == 0, 110, surface[()])
    return target


def noisier(source, target, rise_db):
    """As a radar with more noise would have measured it: every Zm under the usual threshold of 15 dBZ rises."""
    with edited(source, target) as swath:
        zm = swath["PRE/zFactorMeasured"][()]
        swath["PRE/zFactorMeasured"][...] = np.where((zm > -200) & (zm < 15), zm + rise_db, zm)
    return target


def with_ground_raised(source, target, bins):
    with edited(source, target) as swath:
        for name in ("PRE/binClutterFreeBottom", "PRE/binRealSurface"):
            swath[name][...] = swath[name][()] - bins
    return target


def official(path, product, name):
    """A dataset of the official solution in a granule before V07, at the product's profiles."""
    with h5py.File(path) as file:
        return file["NS/SLV"][name][()][product["scan"], product["ray"]]


def contents(path):
    """The header, and the swath's arrays by path."""
    arrays = {}
    with h5py.File(path) as file:
        swath = file["FS" if "FS" in file else "NS"]
        swath.visititems(lambda name, item: arrays.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None)
        return file.attrs["FileHeader"].decode(), arrays


def write_hdf5(path, header, arrays, prefix="FS/", options=lambda values: {}, **file_options):
    with h5py.File(path, "w", **file_options) as file:
        file.attrs["FileHeader"] = np.bytes_(header)
        for name, values in arrays.items():
            name = prefix + (name if prefix.endswith("/") else name.replace("/", "_"))
            file.create_dataset(name, data=values, **options(values))
    return path


def write_netcdf(path, header, arrays, *, flat=False):
    """As the netCDF4 library writes: text attributes, dimension scales, shuffle, other chunks."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncattr_string("FileHeader", header)
        for name, values in arrays.items():
            axes = [f"axis{number}_{size}" for number, size in enumerate(values.shape)]
            for axis, size in zip(axes, values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            chunks = [min(size, wanted) for size, wanted in zip(values.shape, (17, 20, 100, 1), strict=False)]
            name = "FS_" + name.replace("/", "_") if flat else f"/FS/{name}"
            file.createVariable(name, values.dtype, axes, zlib=True, complevel=1, chunksizes=chunks)[...] = values
    return path


def as_dual_frequency(header, arrays):
    """The V07 2A-DPR layout, with a Ka channel that would be noticed if it were read."""
    dual = {n: np.stack([v, v[::-1] + 1], axis=-1) if n.endswith(DUAL) else v for n, v in arrays.items()}
    # Only stddevEff is left to tell the Ku band's reliability.
    with np.errstate(divide="ignore", invalid="ignore"):
        deviation = np.nan_to_num(arrays["SRT/pathAtten"] / arrays["SRT/reliabFactor"].astype(float))
    dual["SRT/stddevEff"] = np.abs(deviation[..., None, None]) * np.array([[1, 9], [7, 7], [7, 7]])
    dual["SRT/reliabFactor"] = np.where(
        np.abs(np.arange(deviation.shape[1]) - 24) > 12, -9999.9, arrays["SRT/reliabFactor"] / 2
    )
    dual["PRE/flagPrecip"] = (arrays["PRE/flagPrecip"] > 0) * 10 + 1
    return header.replace("AlgorithmID=2AKu", "AlgorithmID=2ADPR"), dual


def with_hole(content, target, start, stop, *, sparse=True):
    """A download in segments that has yet to fetch one of them."""
    with open(target, "wb") as file:
        file.write(content[:start] + (b"" if sparse else bytes(stop - start)))
        file.seek(stop)
        file.write(content[stop:])
    return target


def corrupt_chunks(source, target):
    """Overwrite the middle of every stored chunk of the measured reflectivity."""
    with edited(source, target) as swath:
        dataset = swath["PRE/zFactorMeasured"].id
        chunks = [dataset.get_chunk_info(index) for index in range(dataset.get_num_chunks())]
    with open(target, "r+b") as file:
        for chunk in chunks:
            file.seek(chunk.byte_offset + chunk.size // 2)
            file.write(b"\xa5" * 16)
    return target


def assert_same_variables(actual, expected, *, ignore=()):
    assert actual.variables.keys() == expected.variables.keys()
    for name in expected.variables.keys() - set(ignore):
        np.testing.assert_array_equal(actual[name], expected[name], err_msg=name)
