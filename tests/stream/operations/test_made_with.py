"""Finding the products of one library, and making them again."""

import shutil

import kustream
from kustream.library_store.manifest import read_manifest
from kustream.stream.bus.bus import Topic
from testbed.history import feed_name, record, summary

T, BAD, GOOD = 1_577_836_800, "badbadbadbadbad0", "bacbacbacbacbac0"


def listed(site, library):
    return sorted(row["granule"] for row in site.granules("--made-with", library))


def queued(site):
    return [notice.uri for notice in site.notices(Topic.REPLAY)]


def test_a_bad_librarys_products_are_found_and_made_again(site, granules, ocean, library, tmp_path):
    kustream.build_library(ocean[:1], tmp_path / "bad")
    good, bad = read_manifest(library).id, read_manifest(tmp_path / "bad").id
    site.configure(library=str(tmp_path / "bad"))
    (site.inbox / "notes.txt").touch()
    paths = [site.drop(granules[0]), site.drop(granules[1], "b 100%.h5")]
    site.run("run", "--drain")
    assert "is still the library in use" in site.run("replay", "--made-with", bad, "--end", "2020-01-11").stderr
    site.configure(library=str(library))
    site.drop(granules[2])
    (site.inbox / "moved").mkdir()
    paths[1].rename(site.inbox / "moved" / paths[1].name)
    site.run("watch", "--drain")
    assert listed(site, bad[:6].upper()) == [path.name for path in paths]  # Being queued does not change a product.
    site.run("work", "--drain")
    assert listed(site, bad) == [paths[1].name]
    assert "1 granule queued" in site.run("replay", "--made-with", bad).stdout
    site.run("work", "--drain")
    assert (listed(site, bad), len(listed(site, good))) == ([], 3)
    assert [kustream.read_product(path).attributes["library_id"] for path in site.products.iterdir()] == [good] * 3
    assert "nothing to replay" in site.run("replay", "--made-with", bad).stderr


def test_an_unknown_or_unclear_id_queues_nothing(site):
    record(site.config.state, summary(T, library_id=BAD), summary(T + 1800, library_id=GOOD))
    assert f"the latest used are: {BAD}, {GOOD}" in site.run("replay", "--made-with", "c0ffee", status=2).stderr
    assert "more than one" in site.run("replay", "--made-with", "ba", status=2).stderr
    assert "needs a library's id" in site.run("granules", "--made-with", "", status=2).stderr
    assert listed(site, "c0ffee") == queued(site) == []


def test_a_product_is_listed_once_when_its_file_changed_while_it_was_queued(site):
    record(site.config.state, summary(T, library_id=BAD, notice="earlier"))
    assert listed(site, BAD) == [feed_name(T)]


def test_a_file_that_left_the_inbox_is_taken_from_an_archive_or_reported(site, granules, tmp_path):
    for day, path in enumerate(granules[:2], 10):
        uri = (site.inbox / path.name).as_uri()
        record(site.config.state, summary(T + day * 86400, 1, granule=path.name, uri=uri, library_id=BAD))
    (archive := tmp_path / "archive").mkdir()
    for path in (granules[0], granules[2]):
        shutil.copy(path, archive)
    site.configure(roots=[str(archive)])
    for source in ([], [archive]):
        (complaint,) = site.run("replay", *source, "--made-with", BAD, status=1).stderr.splitlines()
        assert f"{granules[1].stem}.kustream.nc stays as it was made" in complaint
    assert queued(site) == [(archive / granules[0].name).as_uri()] * 2


def test_a_granule_that_left_the_feed_is_replaced_by_its_orbit(site, nasa):
    site.configure(inbox=None, source="pps://nrt")
    record(site.config.state, *(summary(T + hour * 3600, library_id=BAD) for hour in (0, 5)))
    orbit = feed_name(T, 90).replace(".V08A.RT-NC", ".000001.V08A.HDF5")
    nasa.feed[feed_name(T + 5 * 3600)] = nasa.archive[orbit] = b""
    assert f"failed: {feed_name(T)}" in site.run("replay", "--made-with", BAD, status=1).stderr
    assert [notice.granule for notice in site.notices(Topic.REPLAY)] == [orbit, feed_name(T + 5 * 3600)]
