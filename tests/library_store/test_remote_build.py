import subprocess

import pytest

import kustream
from kustream.sources import prefetch
from kustream.system import scratch
from testbed.brokers import wait_until
from testbed.nasa import SECRETS, nasa_name
from testbed.site import KUSTREAM
from testbed.site import kustream as command

ARCHIVE, PERIOD = "earthdata://GPM_2AKu", ("--start", "2020-01-01", "--end", "2020-01-31")


def library_id(folder):
    return kustream.open_library(folder, verify=True).info()["id"]


def test_it_equals_a_local_build_and_an_append_downloads_only_what_is_new(nasa, ocean, library, tmp_path):
    nasa.add(*ocean[:2])
    kustream.build_library(ARCHIVE, tmp_path)
    nasa.add(ocean[2])
    report = kustream.build_library("pps://archive", tmp_path, append=True, start="2020-01-01", end="2020-01-09")
    assert [path.name for path in report.added] == [ocean[2].name] and len(report.repeated) == 2
    assert sorted(nasa.downloads) == [(path.name, 0) for path in ocean] and library_id(tmp_path) == library_id(library)
    stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert not any(secret.encode() in stored for secret in SECRETS)


@pytest.mark.faults
def test_a_killed_build_leaves_no_granule_and_resumes(nasa, ocean, library, tmp_path):
    nasa.add(*ocean)
    nasa.broken[ocean[1].name] = "stall"
    arguments = ["library", "build", ARCHIVE, *PERIOD, "--out", tmp_path]
    with subprocess.Popen([*KUSTREAM, *arguments]) as build:
        wait_until(lambda: len(list(tmp_path.glob(".resume/*.npz"))) == 2)
        build.kill()
    assert sorted(path.name for path in tmp_path.iterdir()) == [".lock", ".resume"]
    nasa.broken.clear()
    nasa.downloads.clear()
    done = command(*arguments)
    assert nasa.downloads == [(ocean[1].name, 0)] and library_id(tmp_path) == library_id(library)
    assert "B/s, 0:00:00 left" in done.stderr and not (tmp_path / ".resume").exists()


def test_few_granules_are_on_the_disk_at_a_time_also_without_nameless_files(nasa, granule, tmp_path, monkeypatch):
    nasa.archive = {nasa_name(f"202001{day:02}"): granule.read_bytes() for day in range(1, 13)}
    monkeypatch.setattr(scratch, "_open_nameless", lambda folder: None)
    counts, download = [], prefetch.Prefetch._download
    monkeypatch.setattr(
        prefetch.Prefetch,
        "_download",
        lambda *a: (download(*a), counts.append(len(list(tmp_path.glob(".kustream-tmp-*"))))),
    )
    kustream.build_library(ARCHIVE, tmp_path, jobs=1)
    assert len(counts) == 12 and 1 < max(counts) <= 5 and not list(tmp_path.glob(".kustream-tmp-*"))


def test_one_bad_granule_is_skipped_but_an_outage_ends_the_build(nasa, ocean, granules, tmp_path):
    nasa.add(*ocean)
    nasa.broken[ocean[0].name] = (500,)
    assert [error.cause for error in kustream.build_library(ARCHIVE, tmp_path).failed.values()] == ["download"]
    before = library_id(tmp_path)
    nasa.add(*granules)
    nasa.broken = dict.fromkeys(nasa.archive, (503,))
    with pytest.raises(kustream.SourceError, match="503"):
        kustream.build_library(ARCHIVE, tmp_path)
    assert library_id(tmp_path) == before
