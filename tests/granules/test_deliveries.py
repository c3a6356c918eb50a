"""Granules as downloaders, mirrors and notebooks really leave them."""

import bz2
import gzip
import lzma
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray

import kustream
from kustream.hdf5 import decompression
from kustream.hdf5.holes import Zeros, blocks_of, check_zeros, unwritten_runs, zero_runs
from kustream.sources.folder import find_granules
from testbed.granules import (
    SAMPLES,
    assert_same_variables,
    contents,
    edited,
    sample,
    with_hole,
    write_hdf5,
    write_netcdf,
)
from testbed.site import kustream as run


def refusal(path, library):
    with pytest.raises(kustream.GranuleError) as caught:
        kustream.correct(path, library)
    return f"{caught.value.cause}: {caught.value}"


def zeros_of(path):
    with open(path, "rb") as file:
        return Zeros(zero_runs(blocks_of(file)))


@pytest.mark.parametrize("sparse", [True, False], ids=["sparse", "preallocated"])
def test_a_hole_anywhere_in_a_real_granule_is_found(brisbane, sparse, tmp_path):
    content = brisbane.read_bytes()
    for start in range(4096, len(content) - 8192, 4096 * 41):
        path = with_hole(content, tmp_path / "g.h5", start, start + 8192, sparse=sparse)
        with pytest.raises(kustream.GranuleError, match="it has a hole of zeros"):
            check_zeros(path, zeros_of(path))


@pytest.mark.parametrize(
    ("name", "sparse"),
    [("zFactorMeasured", False), ("zFactorMeasured", True), ("flagPrecip", True), ("flagPrecip", False)],
)
def test_an_uncompressed_granule_is_never_corrected_from_a_hole(granule, library, name, sparse, tmp_path):
    whole = write_hdf5(tmp_path / "whole.h5", *contents(granule))
    with h5py.File(whole) as file:
        start = -(-file[f"FS/PRE/{name}"].id.get_offset() // 4096) * 4096
    holed = with_hole(whole.read_bytes(), tmp_path / "g.h5", start, start + 4096, sparse=sparse)
    assert refusal(holed, library).startswith("truncated: the file is incomplete: it has a hole")


def test_a_hole_in_compressed_data_is_not_called_corruption(granule, library, tmp_path):
    with h5py.File(granule) as file:
        start = file["FS/PRE/zFactorMeasured"].id.get_chunk_info(1).byte_offset
    holed = with_hole(granule.read_bytes(), tmp_path / "g.h5", start, start + 6000, sparse=False)
    assert refusal(holed, library).startswith("truncated")


def test_zeros_that_belong_in_a_file_are_no_hole(brisbane, granule, tmp_path):
    sample("2A.GPM.DPR")
    rewritten = [
        write(tmp_path / f"{write.__name__}{n}", *contents(path))
        for n, path in enumerate((brisbane, granule))
        for write in (write_hdf5, write_netcdf)
    ]
    with_zeros = [path for path in [*SAMPLES.iterdir(), *rewritten] if len(zeros_of(path).runs)]
    assert len(with_zeros) >= 6 and not any(check_zeros(path, zeros_of(path)) for path in with_zeros)


def test_a_sparse_copy_is_whole(granule, library, product, tmp_path):
    subprocess.run(
        ["cp", "--sparse=always", write_hdf5(tmp_path / "a", *contents(granule)), tmp_path / "g.h5"], check=True
    )
    assert len(unwritten_runs(tmp_path / "g.h5"))
    assert_same_variables(kustream.correct(tmp_path / "g.h5", library), product)


@pytest.mark.parametrize(("module", "suffix"), [(gzip, ".gz"), (bz2, ".bz2"), (lzma, ".xz"), (gzip, "")])
def test_a_compressed_delivery(granule, library, product, module, suffix, tmp_path):
    (tmp_path / f"g.HDF5{suffix}").write_bytes(module.compress(granule.read_bytes()))
    result = kustream.correct(*find_granules([tmp_path]), library)
    assert_same_variables(result, product)
    assert result.write(tmp_path).name == "g.kustream.nc"


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda content: gzip.compress(content)[:-500], "truncated: the file is truncated"),
        (lambda content: gzip.compress(content[:-500]), "truncated: the file is truncated"),
        (lambda content: gzip.compress(content)[:-6] + bytes(6), "corrupt: its compressed stream is corrupt"),
        (lambda content: gzip.compress(b"<html>"), "not_hdf5: unpacked, it is not an HDF5 file: it is an HTML page"),
        (lambda content: gzip.compress(content + bytes(50_000_000), 1), "too_large: it unpacks to more than"),
    ],
)
def test_a_bad_compressed_delivery(granule, library, spoil, expected, tmp_path):
    (tmp_path / "g.h5.gz").write_bytes(spoil(granule.read_bytes()))
    assert refusal(tmp_path / "g.h5.gz", library).startswith(expected)


def test_the_limit_on_the_unpacked_size(granule, library, tmp_path, monkeypatch):
    monkeypatch.setattr(decompression, "MAX_DECOMPRESSED_BYTES", 1000)
    (tmp_path / "g.gz").write_bytes(gzip.compress(granule.read_bytes()))
    assert refusal(tmp_path / "g.gz", library).endswith("the limit is 1000")


def test_content_decides_and_the_rest_is_reported(granule, library, tmp_path):
    (inbox := tmp_path / "in").mkdir()
    for name in ("a.HDF5?token=1", "b", "c.dat", "d.h5.part"):
        shutil.copy(granule, inbox / name)
    (inbox / "notes.txt").write_text("no")
    done = run("correct", inbox, "--library", library, "--out", tmp_path / "out")
    assert len(list((tmp_path / "out").iterdir())) == 3
    assert "notes.txt: neither its name nor" in done.stderr and "d.h5.part: its name is hidden or temp" in done.stderr


@pytest.mark.parametrize("dataset", ["PRE/zFactorMeasured", "PRE/flagPrecip"])
def test_a_filter_is_loaded_if_it_is_installed_and_named_if_not(granule, library, dataset, tmp_path):
    import hdf5plugin

    with edited(granule, tmp_path / "g.h5") as swath:
        values = swath.pop(dataset)[()]
        swath.create_dataset(dataset, data=values, **hdf5plugin.Zstd())
    program = "import sys, kustream; {}; print(len(kustream.correct(*sys.argv[1:])))"
    with_it, without = (
        subprocess.run(
            [sys.executable, "-c", program.format(change), tmp_path / "g.h5", library], capture_output=True, text=True
        )
        for change in ("pass", "sys.modules['hdf5plugin'] = None; import os; os.environ.pop('HDF5_PLUGIN_PATH', 0)")
    )
    assert int(with_it.stdout) > 400
    assert "filter Zstandard (32015), which is not installed; `pip install hdf5plugin`" in without.stderr


@pytest.mark.parametrize(
    "opener", [h5py.File, lambda path: xarray.open_datatree(path, engine="h5netcdf", phony_dims="sort")]
)
def test_a_granule_that_this_program_has_open(granule, library, product, opener, tmp_path):
    with opener(granule):
        assert kustream.correct(granule, library) == product
        assert kustream.build_library(granule, tmp_path).added == [granule]


def test_a_missing_file_is_named(library, tmp_path):
    assert refusal(tmp_path / "gone.h5", library) == f"unreadable: no such file: {tmp_path}/gone.h5"


def test_a_granule_of_bad_scans_is_no_quiet_sky(granule, ocean, library, tmp_path):
    with edited(granule, tmp_path / "g.h5") as swath:
        swath["scanStatus/dataQuality"][...] = np.ones(60, np.int8)
    with pytest.warns(kustream.KustreamWarning, match="60 of its 60 scans are flagged bad"):
        assert "flagged bad" in kustream.correct(tmp_path / "g.h5", library).attributes["warnings"]
    assert "g.h5: 60 of its 60" in kustream.build_library([ocean[0], tmp_path / "g.h5"], tmp_path / "out").warnings[0]


def test_equal_bytes_get_an_equal_verdict_however_their_zeros_are_stored(library, tmp_path):
    original = sample("2A.GPM.DPR")
    content, runs = original.read_bytes(), zeros_of(original).runs
    start, stop = runs[np.diff(runs).argmax()]
    copy = with_hole(content, tmp_path / original.name, -(-start // 4096) * 4096, stop // 4096 * 4096)
    assert copy.read_bytes() == content and len(unwritten_runs(copy)) == 1 < len(runs)
    assert not check_zeros(copy, zeros_of(copy))  # So the watcher does not wait.
    assert kustream.correct(copy, library) == kustream.correct(original, library)


@pytest.mark.parametrize("sparse", [True, False], ids=["sparse", "preallocated"])
def test_a_hole_is_found_in_an_uncompressed_dataset_that_no_rule_names(sparse, tmp_path):
    original = sample("2A.GPM.DPR")
    with h5py.File(original) as file:
        start = -(-file["FS/SLV/paramDSD"].id.get_chunk_info(0).byte_offset // 4096) * 4096 + 4096
    holed = with_hole(original.read_bytes(), tmp_path / "g.h5", start, start + 16384, sparse=sparse)
    with pytest.raises(kustream.GranuleError, match=f"a hole of zeros from byte {start} "):
        check_zeros(holed, zeros_of(holed))
