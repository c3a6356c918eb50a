import errno
import fcntl
import os

import h5py
import numpy as np
import pytest

import kustream
from kustream.granules import granule as reader
from testbed.granules import contents, corrupt_chunks, edited, sample, write_hdf5


@pytest.fixture
def refusal(library):
    def refuse(path):
        with pytest.raises(kustream.GranuleError) as caught:
            kustream.correct(path, library)
        return f"{caught.value.cause}: {caught.value}"

    return refuse


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bad.HDF5"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "truncated: the file is empty"),
        (b"\x89HD", "truncated: the file is truncated"),
        (bytes(5000), "truncated: the file is incomplete"),
        (b"\n<!DOCTYPE html><title>Earthdata Login</title>", "not_hdf5: not an HDF5 file: it is an HTML page"),
        (b"\x0e\x03\x13\x01" + bytes(600), "not_hdf5: not an HDF5 file: it is an HDF4 file"),
        (b"PK\x03\x04" + bytes(60), "not_hdf5: not an HDF5 file: it is a zip archive"),
        (b"hello", "not_hdf5: not an HDF5 or netCDF-4 file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_are_not_hdf5(refusal, path, content, expected):
    path.write_bytes(content)
    assert refusal(path).startswith(expected)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_one_missing_byte_is_truncation(refusal, granule, path, libver):
    size = write_hdf5(path, *contents(granule), libver=libver).stat().st_size
    os.truncate(path, size - 1)
    assert refusal(path) == f"truncated: the file is truncated: it has {size - 1} of {size} bytes"


def test_a_corrupt_chunk(refusal, granule, path):
    assert refusal(corrupt_chunks(granule, path)).startswith("corrupt: /FS/PRE/zFactorMeasured has a corrupt")


def test_a_corrupt_structure(refusal, granule, path):
    path.write_bytes(granule.read_bytes().replace(b"TREE", b"XXXX"))
    assert refusal(path).startswith("corrupt:")


def test_the_ka_product_is_refused_although_it_has_every_dataset(refusal, granule, path):
    header, arrays = contents(granule)
    assert "wrong_product: this is the Ka-band" in refusal(write_hdf5(path, header.replace("2AKu", "2AKa"), arrays))


def test_our_own_product_is_no_granule(refusal, product, tmp_path):
    assert refusal(product.write(tmp_path)).startswith("wrong_product: no FS or NS swath")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (None, "missing_datasets: missing datasets: VER/attenuationNP"),
        ({"shape": (60, 49, 88), "dtype": "f4"}, "bad_layout: VER/attenuationNP has shape (60, 49, 88)"),
        ({"shape": (60, 49, 176), "dtype": "S4"}, "bad_layout: VER/attenuationNP holds |S4"),
        ({"shape": (10**9, 49, 176), "dtype": "f4", "chunks": (30, 49, 176)}, "too_large"),
        ({"shape": (60, 49, 176), "dtype": "f4", "chunks": (60000, 49, 176), "maxshape": (None, 49, 176)}, "too_large"),
    ],
)
def test_datasets_that_are_missing_odd_or_vast(refusal, granule, path, options, expected):
    with edited(granule, path) as swath:
        del swath["VER/attenuationNP"]
        if options:
            swath.create_dataset("VER/attenuationNP", **options)
    assert refusal(path).startswith(expected)


def test_a_granule_that_declares_a_billion_scans(refusal, granule, path):
    with edited(granule, path) as swath:
        for name in contents(granule)[1]:
            swath[name].resize(10**9, axis=0)
    assert refusal(path).startswith("too_large: the granule declares 1000000000 scans")


def test_too_many_profiles(refusal, granule, monkeypatch):
    monkeypatch.setattr(reader, "MAX_PROFILES", 100)
    assert refusal(granule) == "too_large: more than the limit of 100 raining profiles"


@pytest.mark.parametrize("kind", ["link", "linked group", "soft link", "storage", "virtual"])
def test_data_outside_the_file_is_refused(refusal, granule, path, kind, tmp_path):
    name, shape = "PRE/zFactorMeasured", (60, 49, 176)
    with edited(granule, path) as swath:
        del swath["PRE" if kind == "linked group" else name]
        if kind == "link":
            swath[name] = h5py.ExternalLink(granule, f"FS/{name}")
        elif kind == "linked group":
            swath["PRE"] = h5py.ExternalLink(granule, "FS/PRE")
        elif kind == "soft link":
            swath["away"] = h5py.ExternalLink(granule, f"FS/{name}")
            swath[name] = h5py.SoftLink("/FS/away")
        elif kind == "storage":
            np.zeros(shape, "f4").tofile(tmp_path / "raw")
            swath.create_dataset(name, shape, "f4", external=str(tmp_path / "raw"))
        else:
            layout = h5py.VirtualLayout(shape, "f4")
            layout[...] = h5py.VirtualSource(granule, f"FS/{name}", shape)
            swath.create_virtual_dataset(name, layout)
    assert refusal(path).startswith("external_data:")


def test_a_named_pipe_does_not_block(refusal, path):
    os.mkfifo(path)
    assert refusal(path) == "not_hdf5: not a regular file"


def test_a_lock_is_not_corruption(refusal, granule, path):
    path.write_bytes(granule.read_bytes())
    with path.open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        assert refusal(path).startswith("unreadable: the file is locked for writing")


def test_an_io_error_is_not_corruption(refusal, granule, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "file read failed")

    monkeypatch.setattr(h5py.Dataset, "__getitem__", fail)
    assert refusal(granule) == "unreadable: cannot read the file: Input/output error"


@pytest.mark.parametrize(
    ("prefix", "expected"),
    [
        ("2A-RW-BRS", "missing_datasets: missing datasets: PRE/zFactorMeasured, VER/attenuationNP"),
        ("2A-ENV", "wrong_product: this is an environment product (2AKuENV)"),
        ("GPMCOR_KUR", "wrong_product: this is a level-1B product (1BKu)"),
    ],
)
def test_real_samples_that_are_refused(refusal, prefix, expected):
    assert refusal(sample(prefix)).startswith(expected)
