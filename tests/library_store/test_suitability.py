"""What the user is told when a library does not suit a granule."""

import shutil
import warnings

import h5py
import numpy as np
import pytest

import kustream
from kustream.correction.pipeline import library_mismatches
from kustream.library_store.rollback import roll_back
from testbed.granules import edited
from testbed.site import kustream as command


def as_version(source, folder, version):
    path = shutil.copy(source, folder / source.name.replace("V07A", version))
    with h5py.File(path, "r+") as file:
        file.attrs["FileHeader"] = np.bytes_(file.attrs["FileHeader"].replace(b"=V07A", f"={version}".encode()))
    return path


def mismatches(granule, library):
    return library_mismatches(kustream.correct(granule, library).attributes)


def test_a_new_letter_is_no_new_calibration(granule, library, tmp_path):
    assert mismatches(as_version(granule, tmp_path, "V07B"), library) == []
    assert "V08A is not among" in mismatches(as_version(granule, tmp_path, "V08A"), library)[0]


def test_a_few_standards_of_a_new_version_do_not_silence_the_warning(granule, granules, library, tmp_path):
    mixed = shutil.copytree(library, tmp_path / "mixed")
    kustream.build_library(as_version(granules[1], tmp_path, "V08A"), mixed, append=True)
    assert "V08A is only" in mismatches(as_version(granule, tmp_path, "V08A"), mixed)[0]
    assert mismatches(granule, mixed) == []


def test_the_same_orbit_in_another_version_is_left_out_with_a_warning(ocean, library, tmp_path):
    with edited(as_version(ocean[0], tmp_path, "V08A"), tmp_path / "again.h5") as swath:
        swath["SLV/piaFinal"][...] = swath["SLV/piaFinal"][()] * 1.1
    folder = shutil.copytree(library, tmp_path / "library")
    report = kustream.build_library(tmp_path / "again.h5", folder, append=True)
    assert report.added == [] and "standards of V08 were left out" in report.warnings[0]
    assert kustream.open_library(folder).info()["id"] == kustream.open_library(library).info()["id"]


def test_an_archive_is_asked_for_the_librarys_version(nasa, granules, library, tmp_path):
    nasa.add(granules[0], as_version(granules[0], tmp_path, "V08A"))
    period = {"start": "2020-01-11", "end": "2020-01-11"}
    assert "V08A" in kustream.list_granules("earthdata://GPM_2AKu", **period)[0]
    assert "V07A" in kustream.correct("earthdata://GPM_2AKu", library, **period).attributes["granule"]
    folder = shutil.copytree(library, tmp_path / "library")
    (added,) = kustream.build_library("earthdata://GPM_2AKu", folder, append=True, **period).added
    assert "V07A" in added.name


def test_a_granule_from_after_the_orbit_boost_is_warned_of(granule, library, product, tmp_path):
    with edited(granule, tmp_path / "g.h5") as swath:
        swath["ScanTime/Year"][...] = 2024
    with pytest.warns(kustream.KustreamWarning, match="from after GPM's orbit boost"):
        later = kustream.correct(tmp_path / "g.h5", library)
    assert library_mismatches(later.attributes) == [] and "boost" not in product.attributes["warnings"]


def test_correct_warns_of_a_library_that_info_calls_too_small(granule, library, tmp_path, monkeypatch):
    (said,) = [text for text in kustream.open_library(library).info()["warnings"] if "too small" in text]
    assert command("correct", granule, "--library", library, "--out", tmp_path).stderr.count(said) == 1
    with pytest.warns(kustream.KustreamWarning, match=said):
        kustream.correct(granule, library)
    monkeypatch.setattr(kustream.Library, "__len__", lambda self: 20_000)
    with warnings.catch_warnings(action="error"):
        kustream.correct(granule, library)


@pytest.mark.parametrize("append", [False, True])
def test_a_build_that_changes_nothing_keeps_the_earlier_version(ocean, append, tmp_path):
    kustream.build_library(ocean[0], tmp_path)
    good = kustream.open_library(tmp_path).info()["id"]
    for _ in range(2):
        kustream.build_library(ocean[1], tmp_path, append=append)
    assert roll_back(tmp_path).id == good == kustream.open_library(tmp_path, verify=True).info()["id"]


def test_the_same_build_does_replace_a_damaged_library(ocean, tmp_path):
    kustream.build_library(ocean[0], tmp_path)
    next(tmp_path.glob("segment*")).write_bytes(b"damaged")
    kustream.build_library(ocean[0], tmp_path)
    assert len(kustream.open_library(tmp_path, verify=True)) > 0
