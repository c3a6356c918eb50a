import os
import shutil

import h5py
import pytest

import kustream
from kustream.core.matching.matches import MatchSettings
from kustream.correction.batch import Skipped, correct_files
from kustream.sources.granules import Granules
from kustream.sources.store import FolderStore


@pytest.fixture
def is_skipped(library, tmp_path):
    def is_skipped(source, library=library, **settings):
        arguments = (
            Granules.find(source),
            kustream.open_library(library),
            MatchSettings(**settings),
            FolderStore(tmp_path / "out"),
        )
        ((_, outcome),) = correct_files(*arguments, jobs=1, skip_existing=True)
        assert not isinstance(outcome, Exception)
        return isinstance(outcome, Skipped)

    return is_skipped


def test_only_the_same_granule_library_and_settings_are_skipped(is_skipped, granule, ocean, tmp_path):
    path = shutil.copy(granule, tmp_path / "g.h5")
    kustream.build_library(ocean[0], tmp_path / "other")
    for change in (
        {},
        {"constraint": "best"},
        {"beam_filling": False},
        {"tolerance": 0.3},
        {"tiers": ("nearest",)},
        {"library": tmp_path / "other"},
    ):
        assert [is_skipped(path, **change) for _ in range(2)] + [is_skipped(path)] == [False, True, not change]
    os.utime(path)
    assert is_skipped(path)
    before = path.stat()
    with h5py.File(path, "r+") as file:
        file["FS/SRT/pathAtten"][...] = 1
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert not is_skipped(path)


def test_a_damaged_filtered_or_older_product_is_made_again(is_skipped, granule, product, tmp_path):
    written = product.write(tmp_path / "out")
    whole, old = written.read_bytes(), shutil.copy(written, tmp_path / "old.nc")
    with h5py.File(old, "r+") as file:
        file.attrs["kustream_format_version"] = 2
    product.to_xarray().isel(profile=slice(5)).to_netcdf(tmp_path / "few.nc")
    assert is_skipped(granule)
    for content in (whole[:-100], b"", (tmp_path / "few.nc").read_bytes(), old.read_bytes()):
        written.write_bytes(content)
        assert not is_skipped(granule) and written.read_bytes() == whole


def test_a_remote_granule_is_not_downloaded_again(is_skipped, nasa, granule):
    nasa.add(granule, live=True)
    assert [is_skipped("pps://nrt") for _ in range(2)] == [False, True] and len(nasa.downloads) == 1
