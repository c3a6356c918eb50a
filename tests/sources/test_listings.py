"""A listing is whole, or it is a failure. Also what only a bucket can do wrong."""

import re

import pytest
import requests

import kustream
from kustream.sources import limits
from testbed import endless
from testbed.mock_s3 import error, page
from testbed.sources import FIRST_DAY, KINDS, controlled, name_at, small_granule
from testbed.station import station_on

EARTHDATA = "earthdata://GPM_2AKu"
ITEM = (f"incoming/{name_at(0)}", "etag", 1)
in_a_bucket = pytest.mark.parametrize("source", ["s3"], indirect=True)


@pytest.fixture
def source(request, site, monkeypatch):
    with controlled(request.param, site, monkeypatch) as controls:
        yield controls


@pytest.fixture(autouse=True)
def station(site, source):
    with station_on(site) as station:
        yield station


def names(source):
    return [address.rpartition("/")[2] for address in kustream.list_granules(source.address, start=FIRST_DAY)]


def broken_off(request):
    request.reply(200, f"/radar/KuL2/{name_at(0)}\n".encode(), {"Content-Length": 1000})
    request.close_connection = True


@pytest.mark.parametrize(
    ("source", "fault", "message"),
    [
        ("pps://nrt", (404, b"<html>Not Found</html>"), "status 404"),
        *((kind, broken_off, "broke|500") for kind in KINDS[1:]),
        (EARTHDATA, (200, b'{"hits": 5, "items": []}'), "counts 5 granules, but listed only 0"),
        (EARTHDATA, (200, b"[" * 100_000), "no search result"),
        ("s3", (200, page([ITEM], is_cut=True)), "cut short"),
        ("s3", (200, page([ITEM], is_cut=True, token="aa")), "repeats"),
        ("s3", (200, b"<html>Maintenance</html>"), "in place of a listing"),
        ("s3", (200, b""), "in place of a listing"),
        ("s3", (404,), "404"),
    ],
    indirect=["source"],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_part_of_an_incomplete_listing_is_used(source, fault, message, station):
    source.put(name_at(0), small_granule(0))
    source.server.listing_fault = fault
    with pytest.raises(kustream.SourceError, match=message):
        names(source)
    station.watch()
    assert re.search(message, station.problems("watcher")["watcher.source"])
    assert station.metric("watcher", "source_up") == 0
    assert station.site.notices() == []
    source.server.listing_fault = None
    assert station.run(45, until=station.done, idle_seconds=3) == [name_at(0)] and not station.problems("watcher")


@pytest.mark.parametrize("source", [EARTHDATA], indirect=True)
@pytest.mark.parametrize("change", ["added", "removed"])
def test_the_catalogue_is_listed_again_when_its_count_changes_between_pages(source, change):
    def change_after_the_first_page(request):
        source.put(name_at(9), b"x") if change == "added" else source.remove(name_at(4))
        source.server.route(request)

    for number in range(5):
        source.put(name_at(number), b"x")
    source.server.page_size = 2
    source.server.listing_faults += [None, None, change_after_the_first_page]  # The first is the search for V08.
    assert names(source) == sorted(source.server.archive) and not source.server.listing_faults


@pytest.mark.parametrize("source", [EARTHDATA], indirect=True)
def test_a_search_may_take_170_seconds(source, monkeypatch):
    timeouts, send = [], requests.Session.send
    monkeypatch.setattr(requests.Session, "send", lambda *a, **k: timeouts.append(k["timeout"]) or send(*a, **k))
    source.put(name_at(0), b"x")
    assert names(source) == [name_at(0)] and min(timeouts) > 170


@pytest.mark.parametrize(("source", "case"), endless.CASES, indirect=["source"])
def test_a_listing_past_a_limit_is_refused_in_one_line(source, case, monkeypatch):
    """With small limits. benchmarks/listings.py tries the real ones."""
    small = {
        "MAX_ENTRIES": 3000,
        "MAX_PAGES": 20,
        "MAX_BYTES": 3 << 20,
        "MAX_PAGE_BYTES": 1 << 20,
        "MAX_ELEMENTS": 200_000,
        "MAX_PAGE_ELEMENTS": 50_000,
    }
    for name, value in small.items():
        monkeypatch.setattr(limits, name, value)
    source.server.listing_fault = endless.listing(source.address, case)
    with pytest.raises(kustream.SourceError, match=rf"^[^\n]* past the limit of [\d,]+ {case.split()[-1]}[^\n]*$"):
        names(source)


@pytest.mark.parametrize("source", [EARTHDATA], indirect=True)
def test_a_catalogue_may_send_more_the_more_granules_it_lists(source, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 100)
    for number in range(30):
        source.put(name_at(number), b"x")
    assert len(names(source)) == 30


@in_a_bucket
def test_the_right_to_one_folder_is_enough(source, tmp_path):
    source.server.page_size, contents = 1, {"a b+c.h5": small_granule(0), "day/plain": small_granule(1)}
    assert names(source) == []
    for name, content in contents.items():
        source.put(name, content)
    addresses = kustream.list_granules(source.address)
    assert [path.read_bytes() for path in kustream.fetch(addresses, tmp_path / "out")] == list(contents.values())
    assert "/radar?list-type=2&prefix=incoming%2F&" in source.server.requests[0]


@in_a_bucket
def test_stray_objects_that_cannot_be_read_stop_nothing(source, station):
    for name in ("forbidden", "deleted", "notes", "good.h5"):
        source.put(name, small_granule(0) if name == "good.h5" else name.encode())
    source.broken["forbidden"] = error(403, "AccessDenied")
    source.broken["deleted"] = lambda request: (source.remove("deleted"), request.reply(*error(404, "NoSuchKey")))
    station.run(130, idle_seconds=10, until=station.site.dead_letters)
    assert station.states() == {"good.h5": "done", "forbidden": "failed"}
    assert station.problems("watcher") == station.problems("worker") == {}


@in_a_bucket
def test_archived_objects_are_named_at_once_and_taken_when_restored(source, station, tmp_path):
    for number in range(6):
        source.put(name_at(number), small_granule(0) + bytes([number]))
    archived = [name_at(number) for number in range(1, 6)]
    source.broken |= dict.fromkeys(archived, error(403, "InvalidObjectState"))
    station.run(2)
    assert station.states() == dict.fromkeys(archived, "failed") | {name_at(0): "done"}
    assert all(f"{failed.granule} is archived" in failed.error for failed in station.open_dead_letters())
    with pytest.raises(kustream.GranuleError, match=r"5 of 6 granules failed.* is archived"):
        kustream.fetch(source.address, tmp_path / "out")
    source.broken.clear()
    station.run(70, idle_seconds=10)
    assert set(station.states().values()) == {"done"} and station.problems("worker") == {}
