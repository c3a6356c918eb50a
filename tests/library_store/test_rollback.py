import shutil

import pytest

import kustream
from kustream.library_store.rollback import roll_back
from testbed import faulty
from testbed.brokers import wait_until
from testbed.site import kustream as command


def library_id(location):
    return kustream.open_library(location, verify=True).info()["id"]


def check_rollback(location, ocean, append):
    kustream.build_library(ocean[0], location)
    first = library_id(location)
    with pytest.raises(kustream.LibraryError, match="no earlier version"):
        roll_back(location)
    for _ in range(2):
        kustream.build_library(ocean[1], location, append=append)
        assert library_id(location) != first == roll_back(location).id == library_id(location)
        with pytest.raises(kustream.LibraryError, match="no earlier version"):
            roll_back(location)


@pytest.mark.parametrize("append", [False, True])
def test_it_undoes_one_build_or_append(ocean, append, tmp_path):
    check_rollback(tmp_path, ocean, append)


def test_in_a_bucket(bucket, ocean):
    check_rollback(bucket.address, ocean, True)
    assert len(bucket.keys()) <= 5


def test_a_damaged_earlier_version_is_refused(ocean, tmp_path):
    kustream.build_library(ocean[0], tmp_path)
    (segment,) = tmp_path.glob("segment*")
    kustream.build_library(ocean[1], tmp_path)
    current = library_id(tmp_path)
    segment.write_bytes(segment.read_bytes()[::-1])
    with pytest.raises(kustream.LibraryError, match="checksum"):
        roll_back(tmp_path)
    assert library_id(tmp_path) == current


def test_a_worker_finds_rot_in_its_library_waits_and_follows_the_rollback(site, library, ocean, granule, product):
    own = shutil.copytree(library, site.folder / "library")
    kustream.build_library(ocean[0], own)
    site.configure(library="library")
    service = site.start("run", program=faulty.command("watchful")).ready()
    with (own / kustream.open_library(own).manifest.segments[0].file).open("r+b") as file:
        file.write(b"rot")
    wait_until(lambda: "does not match its checksum" in service.get("/readyz")[1])
    site.drop(granule)
    assert product.attributes["library_id"] in command("library", "rollback", own).stdout
    (summary,) = wait_until(site.summaries)
    assert summary.library_id == product.attributes["library_id"] and service.ready()
