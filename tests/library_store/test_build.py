import functools
import json
import multiprocessing
import os
import shutil
import signal

import pytest

import kustream
from kustream.library_store import journal, segment, writer
from testbed.granules import assert_same_variables, contents, edited, sample, write_netcdf
from testbed.site import kustream as run


def test_a_granule_counts_once_under_any_name_or_container(ocean, tmp_path):
    copies = [shutil.copy(ocean[0], tmp_path / "copy.h5"), write_netcdf(tmp_path / "g.nc", *contents(ocean[0]))]
    kustream.build_library(ocean[0], tmp_path / "once")
    report = kustream.build_library([ocean[0], ocean[0], *copies], tmp_path / "many")
    assert (report.added, report.repeated) == ([ocean[0]], copies)
    assert len(kustream.open_library(tmp_path / "many")) == len(kustream.open_library(tmp_path / "once")) > 100


def test_a_bad_file_is_reported_and_skipped(ocean, library, tmp_path):
    (tmp_path / "login.HDF5").write_text("<html>")
    done = run("library", "build", tmp_path / "login.HDF5", ocean[0].parent, "--out", tmp_path / "out", status=1)
    assert "login.HDF5: not an HDF5 file: it is an HTML page" in done.stderr
    assert (
        json.loads(run("library", "info", tmp_path / "out", "--json").stdout)["id"]
        == kustream.open_library(library).info()["id"]
    )


def test_no_standard_is_an_error_that_spares_the_old_library(library, tmp_path):
    folder = shutil.copytree(library, tmp_path / "library")
    assert "no usable standard" in run("library", "build", sample("2A.GPM.Ku.V9"), "--out", folder, status=1).stderr
    assert sorted(os.listdir(folder)) == sorted(os.listdir(library))
    kustream.open_library(folder, verify=True)


def test_a_granule_without_the_official_pia_is_named(ocean, tmp_path):
    with edited(ocean[0], tmp_path / "g.h5") as swath:
        del swath["SLV"]
    report = kustream.build_library([tmp_path / "g.h5", ocean[1]], tmp_path / "out")
    assert str(report.failed[tmp_path / "g.h5"]) == "missing datasets: SLV/piaFinal"


def test_appending_equals_building_and_rereads_nothing(ocean, granule, product, tmp_path, monkeypatch):
    read = journal.read_standards

    def read_unless(known, path, *arguments, **options):
        assert path not in known
        return read(path, *arguments, **options)

    for count in (1, 2, 3, 3):
        report = kustream.build_library(ocean[:count], tmp_path, append=True)
        assert not report.failed
        monkeypatch.setattr(journal, "read_standards", functools.partial(read_unless, ocean[:count]))
    assert report.repeated == ocean
    appended = kustream.correct(granule, tmp_path)
    assert_same_variables(appended, product)
    assert appended.attributes == product.attributes


def test_spilling_and_many_segments_change_nothing(ocean, granule, product, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_SPILL_STANDARDS", 100)
    monkeypatch.setattr(writer, "SEGMENT_STANDARDS", 100)
    monkeypatch.setattr(segment, "_PIECE_STANDARDS", 70)
    kustream.build_library(ocean, tmp_path)
    assert len(kustream.open_library(tmp_path).index.segments) == 3
    assert_same_variables(kustream.correct(granule, tmp_path), product)


@pytest.mark.faults
def test_a_kill_at_any_write_leaves_a_whole_library(ocean, tmp_path):
    def append_until_killed(folder, syncs_left):
        def fsync(_):
            if not next(syncs_left, None):
                os.kill(os.getpid(), signal.SIGKILL)

        os.fsync = fsync
        kustream.build_library(ocean, folder, append=True, jobs=1)

    kustream.build_library(ocean[0], tmp_path)
    old, sizes = len(kustream.open_library(tmp_path)), []
    while not sizes or sizes[-1] == old:
        process = multiprocessing.get_context("fork").Process(target=append_until_killed, args=(tmp_path, iter(sizes)))
        process.start()
        process.join()
        assert process.exitcode == -signal.SIGKILL
        sizes.append(len(kustream.open_library(tmp_path, verify=True)))
    assert len(sizes) > 15 and len(kustream.open_library(tmp_path).sources) == 3
    for _ in range(2):
        kustream.build_library(ocean, tmp_path)
    assert len(list(tmp_path.glob("*.kulib"))) == 4  # This library and the one before.


def test_two_builds_do_not_mix(ocean, tmp_path):
    with writer.write_library(tmp_path, None, append=False):
        assert "another build" in run("library", "build", ocean[0], "--out", tmp_path, status=1).stderr


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("pattern", "damage", "expected"),
    [
        ("segment*", flip_a_bit, "does not match its checksum"),
        ("catalogue*", flip_a_bit, "does not match its checksum"),
        ("segment*", lambda path: os.truncate(path, 100), "has 100 bytes instead of"),
        ("segment*", os.unlink, "cannot be opened"),
        ("manifest.json", flip_a_bit, "manifest.json is not valid"),
        ("manifest.json", lambda path: path.write_text("[]"), "manifest.json is not valid"),
        ("manifest.json", os.unlink, "no library in"),
    ],
)
def test_damage_is_refused_with_its_cause(library, pattern, damage, expected, tmp_path):
    folder = shutil.copytree(library, tmp_path / "library")
    damage(next(folder.glob(pattern)))
    with pytest.raises(kustream.LibraryError, match=expected):
        kustream.open_library(folder, verify=True)


def test_appending_does_not_launder_damage(ocean, tmp_path):
    kustream.build_library(ocean[0], tmp_path)
    flip_a_bit(next(tmp_path.glob("segment*")))
    with pytest.raises(kustream.LibraryError, match="checksum"):
        kustream.build_library(ocean[1], tmp_path, append=True)


def test_configured_coefficients_travel_with_the_library(ocean, granule, product, site, tmp_path):
    site.configure(coefficients={"convective": {"alpha": [1e-4] * 5, "beta": 0.7}})
    assert "not built with the configured `coefficients`" in site.run("work", "--drain", status=2).stderr
    site.run("library", "build", *ocean, "--out", tmp_path / "own")
    changed = kustream.correct(granule, tmp_path / "own")["pia_hb"] != product["pia_hb"]
    assert changed.any() and changed.tolist() == (product["rain_class"] == 0).tolist()
    with pytest.raises(kustream.ConfigError, match="other k-Ze coefficients"):
        kustream.build_library(granule, tmp_path / "own", append=True, coefficients=kustream.Coefficients())
