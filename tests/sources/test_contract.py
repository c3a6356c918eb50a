"""Every source is held to the rules of `kustream/sources/rules.py`, in the services and in `fetch`. Time is fake."""

import threading

import pytest

import kustream
from testbed.mock_s3 import error
from testbed.sources import FIRST_DAY, KINDS, controlled, digest_of, name_at, small_granule
from testbed.station import station_on

POLL = 30
each_source = pytest.mark.parametrize("source", KINDS, indirect=True)
each_server = pytest.mark.parametrize("source", KINDS[1:], indirect=True)
where_names_are_reused = pytest.mark.parametrize("source", ["folder", "s3"], indirect=True)
FAULTS = {
    "500": error(500, "InternalError"),
    "reset": "reset",
    "404": error(404, "NoSuchKey"),
    "403": error(403, "403"),
}
each_fault = pytest.mark.parametrize(
    ("source", "fault"),
    [("folder", "EIO"), *((kind, fault) for kind in KINDS[1:] for fault in FAULTS)],
    indirect=["source"],
)
a_fault_for_each = pytest.mark.parametrize(
    ("source", "fault"), list(zip(KINDS, ["EIO", "404", "reset", "500", "403"], strict=True)), indirect=["source"]
)


@pytest.fixture
def source(request, site, monkeypatch):
    with controlled(request.param, site, monkeypatch) as controls:
        yield controls


@pytest.fixture
def station(site, source):
    with station_on(site) as station:
        yield station


@pytest.fixture
def deliver(source, station):
    def deliver(*numbers):
        """Put granules in the source, and let the watcher alone see them. Returns their names."""
        for number in numbers:
            source.put(name_at(number), small_granule(0) + bytes([number]))
        station.run(POLL + 2, work=False, idle_seconds=POLL / 2)
        station.run(2, work=False)
        return [name_at(number) for number in numbers]

    return deliver


def fetch(source, folder):
    return [path.name for path in kustream.fetch(source.address, folder, start=FIRST_DAY)]


@each_fault
def test_failing_files_hold_up_no_new_granule_and_are_no_outage(source, fault, station, deliver, caplog):
    caplog.set_level("INFO")
    source.broken |= dict.fromkeys(deliver(*range(6)), FAULTS.get(fault))
    station.run(6, idle_seconds=3)
    assert station.done() == [] and "works again" not in caplog.text
    source.put(name_at(9), small_granule(1))
    assert station.run(POLL + 15, until=station.done) == [name_at(9)]
    station.run(30, idle_seconds=15)
    assert station.problems("worker") == {}


@a_fault_for_each
def test_a_listed_file_is_a_visible_failure_and_is_tried_until_it_comes(source, fault, station, deliver):
    bad, good = deliver(0, 1)
    source.broken[bad] = FAULTS.get(fault)
    station.run(400, until=station.site.dead_letters, idle_seconds=10)
    assert station.states() == {bad: "failed", good: "done"} and station.problems("worker") == {}
    source.broken.clear()
    station.run(120, idle_seconds=10)
    assert station.states() == {bad: "done", good: "done"} and station.open_dead_letters() == []


@each_server
def test_a_file_that_fails_for_a_minute_is_no_dead_letter(source, station, deliver):
    (name,) = deliver(0)
    source.broken[name] = FAULTS["404"]
    station.run(60, idle_seconds=10)
    source.broken.clear()
    assert station.run(60, until=station.done, idle_seconds=3) == [name] and station.site.dead_letters() == []


@each_source
def test_an_outage_is_reported_blames_no_granule_and_ends_with_the_newest(source, station, deliver):
    names = [name for number in range(3) for name in deliver(number)]
    source.set_down(True)
    station.run(200, idle_seconds=20)
    assert station.problems("watcher") and station.problems("worker")
    assert station.metric("watcher", "source_up") == 0 and set(station.states().values()) == {"queued"}
    station.stop("worker")
    station.run(40, idle_seconds=10)
    source.set_down(False)
    station.run(70, idle_seconds=10)
    assert station.done()[0] == names[-1] and sorted(station.done()) == names
    assert station.site.dead_letters() == [] and station.problems("watcher") == station.problems("worker") == {}


@each_server
def test_many_files_failing_with_no_success_are_an_outage(source, station, deliver):
    names = deliver(*range(5))
    source.broken |= dict.fromkeys(names, FAULTS["500"])
    station.run(200, idle_seconds=10)
    assert list(station.problems("worker")) == ["worker.source"] and station.site.dead_letters() == []
    source.broken.clear()
    station.run(90, idle_seconds=10)
    assert station.done()[0] == names[-1] and sorted(station.done()) == names


@each_source
def test_the_newest_goes_first_and_a_later_one_overtakes_the_backlog(source, station, deliver):
    deliver(0, 1)
    deliver(2, 3)
    station.work()
    deliver(4)
    station.run(5)
    assert station.done()[:2] == [name_at(3), name_at(4)] and sorted(station.done()) == [*map(name_at, range(5))]
    assert (len(station.site.notices()), station.site.backlog()) == (5, 0)


@pytest.mark.parametrize(
    ("source", "answer"),
    [*((kind, "reset") for kind in KINDS), ("pps://nrt", "404"), ("s3", "404")],
    indirect=["source"],
)
def test_a_file_that_the_listing_lacks_is_gone_at_once(source, answer, station, deliver):
    *gone, kept = deliver(*range(6))
    for name in gone:
        source.remove(name)
    if hasattr(source, "server"):
        source.server.missing_file = FAULTS[answer]
    station.run(3)
    assert station.states() == dict.fromkeys(gone, "failed") | {kept: "done"}
    assert all("vanished" in dead_letter.error for dead_letter in station.open_dead_letters())
    station.run(200, idle_seconds=20)
    assert len(station.site.dead_letters()) == 5 and station.problems("worker") == {}
    deliver(0)
    station.run(POLL + 15, idle_seconds=5)
    assert station.states()[gone[0]] == "done"


@where_names_are_reused
def test_a_queued_file_that_is_moved_gets_one_product(source, station, deliver):
    (name,) = deliver(0)
    source.move(name, "sorted/renamed.h5")
    station.run(2 * POLL, idle_seconds=5)
    assert station.done() == ["renamed.h5"] and station.site.dead_letters() == []


@where_names_are_reused
@pytest.mark.parametrize("second", ["reprocessed", "no granule"])
@pytest.mark.parametrize("is_seen", [True, False], ids=["seen by the watcher", "seen by the worker alone"])
def test_the_latest_content_of_a_name_has_the_last_word(source, station, second, is_seen, library):
    first = small_granule(0)
    source.put("g.h5", first)
    station.run(POLL + 2, work=is_seen, idle_seconds=4)
    source.put("g.h5", small_granule(0, 1) if second == "reprocessed" else b"<Error/>" * 100)
    station.run(POLL + 2, watch=is_seen, idle_seconds=4)
    source.put("g.h5", first)
    station.run(3 * POLL, idle_seconds=4)
    (product,) = station.site.products.iterdir()
    assert kustream.read_product(product).attributes["granule_digest"] == digest_of(first, library)
    assert [row["state"] for row in station.rows()] == ["done"] and station.open_dead_letters() == []
    ids = [summary.id for summary in station.site.summaries()]
    assert ids[-1] not in ids[:-1]  # Or else a reader would drop it as a repeat.
    count = len(station.site.notices())
    station.stop("watcher")
    station.run(3 * POLL, idle_seconds=10)
    assert len(station.site.notices()) == count


@each_server
def test_a_stalled_download_gives_way_to_a_new_granule(source, station, deliver, caplog):
    (old,), released = deliver(0), threading.Event()

    def stall(request):
        del source.broken[old]
        source.put(name_at(1), small_granule(1))
        station.clock.sleep(POLL)
        station.watch()
        released.wait(30)

    source.broken[old] = stall
    station.work()
    released.set()
    assert station.run(15, until=lambda: len(station.done()) == 2) and station.done() == [name_at(1), old]
    assert "stalled while a new granule was waiting" in caplog.text


@each_source
def test_since_and_product_version_are_honoured(source, station, site):
    site.configure(watch=site.settings.get("watch", {}) | {"since": f"{FIRST_DAY}T00:01", "product_version": "V07"})
    for number, name in enumerate([name_at(0), name_at(1), name_at(2).replace("V07A", "V08A")]):
        source.put(name, small_granule(number))
    station.run(5)
    assert station.done() == [name_at(1)]


@each_source
def test_a_new_topic_prefix_takes_over_what_was_queued_or_failed(source, station, site, deliver):
    source.put(name_at(5), b"<Error/>"[1:] * 100)
    (done,) = deliver(0)
    station.run(5)
    (queued,) = deliver(1)
    station.close()
    site.configure(topic_prefix="other")
    assert station.states() == {done: "done", queued: "queued", name_at(5): "queued"}
    station.run(25)
    assert station.done() == [queued]
    assert station.states() == {done: "done", queued: "done", name_at(5): "failed"}


@a_fault_for_each
def test_fetch_gets_every_file_that_can_be_had(source, fault, station, tmp_path):
    for number in range(8):
        source.put(name_at(number), small_granule(0))
    source.broken |= dict.fromkeys(map(name_at, range(5)), FAULTS.get(fault))
    with pytest.raises(kustream.GranuleError, match="5 of 8 granules failed"):
        fetch(source, tmp_path / "out")
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [*map(name_at, range(5, 8))]


@each_server
def test_fetch_stops_at_an_outage_without_trying_every_file(source, station, tmp_path):
    for number in range(100):
        source.put(name_at(number), b"x")
    tried = set()
    source.broken |= {name_at(n): lambda request: (tried.add(request.path), request.reply(500)) for n in range(100)}
    with pytest.raises(kustream.SourceError, match="500"):
        fetch(source, tmp_path / "out")
    assert 4 <= len(tried) < 20
