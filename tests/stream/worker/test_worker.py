import errno
import fcntl
import json
import os
import shutil
import signal
import time

import msgpack
import psutil
import pytest

import kustream
from kustream.stream.bus.bus import Outgoing, Topic
from kustream.stream.bus.messages import Notice
from kustream.stream.operations.dead_letters import close_dead_letters
from kustream.stream.service.health import Health
from kustream.stream.service.loop import Service
from kustream.stream.worker.worker import Worker
from testbed import faulty
from testbed.brokers import wait_until
from testbed.granules import corrupt_chunks, edited
from testbed.station import station_on

both_buses = pytest.mark.parametrize("site", ["embedded", "kafka"], indirect=True)


@pytest.fixture
def station(site):
    with station_on(site) as station:
        yield station


def announce(site, *uris):
    notices = [Notice(id=f"job{n}", uri=uri, size=0, mtime_ns=0, arrived=0.0) for n, uri in enumerate(uris)]
    with site.bus() as bus:
        bus.publish([notice.outgoing() for notice in notices])


def causes(site):
    return {dead_letter.granule: dead_letter.cause for dead_letter in site.dead_letters()}


@both_buses
def test_bad_files_and_messages_become_dead_letters_and_the_stream_goes_on(site, granules):
    for name in ("login.HDF5", "login2.HDF5"):
        (site.inbox / name).write_text("<html>Please log in</html>")
    (site.inbox / "empty.h5").touch()
    corrupt_chunks(granules[0], site.inbox / "corrupt.h5")
    with edited(granules[0], site.inbox / "subset.h5") as swath:
        del swath["PRE/zFactorMeasured"]
    site.drop(granules[1], "z good.h5")
    with site.bus() as bus:
        bus.publish(
            [Outgoing(Topic.GRANULES, value) for value in (b"\xc1", msgpack.packb({"schema": 99}), bytes(50_000))]
        )
    site.run("run", "--drain", status=1)

    dead_letters = site.tail("failed")
    assert sorted((dead_letter["granule"] or "", dead_letter["cause"]) for dead_letter in dead_letters) == [
        *[("", "bad_message")] * 3,
        ("corrupt.h5", "corrupt"),
        ("empty.h5", "truncated"),
        ("login.HDF5", "not_hdf5"),
        ("login2.HDF5", "not_hdf5"),
        ("subset.h5", "missing_datasets"),
    ]
    assert os.listdir(site.products) == ["z good.kustream.nc"]
    status = json.loads(site.run("status", "--json").stdout)
    assert (status["backlog"], status["failures"]) == ({"live": 0, "replay": 0}, 8)
    assert (
        status["last_granule"]["granule"] == "z good.h5"
        and status["last_granule"]["library_id"] == status["library"]["id"]
    )

    site.drop(granules[0], "corrupt.h5")
    assert site.run("retry").stdout == "7 dead letters resent; 1 held no notice to resend\n"
    assert site.run("retry").stdout == "0 dead letters resent\n"
    site.run("run", "--drain", status=1)
    assert sorted(row["granule"] for row in site.tail("done")) == ["corrupt.h5", "z good.h5"]
    assert "failures      6 not yet retried" in site.run("status").stdout


def test_a_hang_and_a_crash_cost_a_dead_letter_each(site, granules):
    site.configure(work={"timeout_seconds": 4})
    for granule, name in zip(granules, ("a crash.h5", "b hang.h5", "c good.h5"), strict=False):
        site.drop(granule, name)
    assert site.start("run", "--drain", program=faulty.command("hdf5")).process.wait(90) == 1
    assert causes(site) == {"a crash.h5": "crash", "b hang.h5": "timeout"}
    assert [summary.granule for summary in site.summaries()] == ["c good.h5"]


@pytest.mark.parametrize("site", ["kafka", "apache"], indirect=True)
def test_a_slow_granule_does_not_cost_the_worker_its_partition(site, granule):
    client = site.settings["kafka"].get("client", {}) | {"session_timeout_ms": 6000, "max_poll_interval_ms": 6000}
    site.configure(kafka=site.settings["kafka"] | {"client": client})
    site.drop(granule, "slow.h5")
    assert site.start("run", "--drain", program=faulty.command("hdf5")).process.wait(90) == 0
    assert len(site.summaries()) == 1


def test_a_full_disk_means_waiting_with_nothing_committed(site, station, granule, monkeypatch):
    def full_for_a_while(descriptor, fsync=os.fsync):
        if station.metric("worker", "retries_total", component="storage") < 30:  # Minutes of waiting.
            raise OSError(errno.ENOSPC, "No space left on device")
        if not checked:
            checked.append(True)
            assert "No space left" in station.problems("worker")["worker.storage"]
            assert station.services["worker"].health.stuck() == {} and not list(site.products.glob("*.nc"))
            assert (site.backlog(), site.dead_letters(), site.records(Topic.CORRECTED)) == (1, [], [])
        fsync(descriptor)

    checked = []
    site.drop(granule)
    station.run(3, work=False)
    monkeypatch.setattr(os, "fsync", full_for_a_while)
    station.work()
    assert checked and site.backlog() == 0 and station.problems("worker") == {}
    assert len(site.summaries()) == len(os.listdir(site.products)) == 1


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_it_cleanly_even_in_a_hung_granule(site, granule, number):
    site.drop(granule, "hang.h5")
    service = site.start("run", program=faulty.command("hdf5")).ready()
    wait_until(lambda: "reading hang.h5" in service.log)
    children = psutil.Process(service.process.pid).children()
    assert children
    service.process.send_signal(number)
    assert service.process.wait(30) == 0 and service.log.endswith("stopped\n")
    assert (site.backlog(), site.dead_letters()) == (1, [])
    wait_until(lambda: all(not child.is_running() or child.status() == psutil.STATUS_ZOMBIE for child in children))


def test_a_lock_is_waited_out_but_a_file_that_is_gone_is_reported(site, station, granules, caplog):
    locked = site.drop(granules[0], "locked.h5")
    with locked.open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        announce(site, locked.as_uri(), (site.inbox / "gone.h5").as_uri())
        station.run(20, watch=False)
    assert caplog.text.count("locked for writing") == 1
    station.run(5, watch=False)
    assert causes(site) == {"gone.h5": "unreadable"} and station.done() == ["locked.h5"]


def test_an_empty_mount_is_waited_out(site, station, granule, tmp_path):
    path = site.drop(granule)
    station.run(3, work=False)
    path.rename(tmp_path / "away")
    station.run(3600, watch=False, idle_seconds=600)
    assert station.metric("worker", "retries_total", component="inbox") >= 3
    (tmp_path / "away").rename(path)
    assert station.run(5, until=station.done) and not site.dead_letters() and station.problems("worker") == {}


def test_a_worker_is_ready_again_once_another_has_dealt_with_its_missing_file(site, station):
    announce(site, (site.inbox / "gone.h5").as_uri())
    station.run(3, watch=False)
    assert "is it mounted?" in station.problems("worker")["worker.inbox"]
    while station.work():  # Until it has let go of the notice.
        pass
    Worker(Service(site.config), tuple, drain_after=lambda: True).run()
    station.work()
    assert station.problems("worker") == {} and causes(site) == {"gone.h5": "unreadable"}


@both_buses
def test_files_and_folders_that_are_moved_while_queued_are_processed_once(site, granules):
    site.drop(granules[0], "a.h5")
    site.drop(granules[1], "day/c.h5")
    site.run("watch", "--drain")
    (site.inbox / "a.h5").rename(site.inbox / "b.h5")
    (site.inbox / "day").rename(site.inbox / "sorted")
    site.run("run", "--drain")
    assert sorted(summary.granule for summary in site.summaries()) == ["b.h5", "c.h5"] and not site.dead_letters()


def test_a_file_that_left_while_queued_is_processed_when_it_returns(site, station, granule, tmp_path):
    (site.inbox / "kept").mkdir()
    site.drop(granule, "a.h5")
    station.run(3, work=False)
    (site.inbox / "a.h5").rename(tmp_path / "away")
    assert station.run(60, until=site.dead_letters, idle_seconds=10)
    (tmp_path / "away").rename(site.inbox / "b.h5")
    station.run(70, idle_seconds=5)
    assert station.done() == ["b.h5"] and station.open_dead_letters() == []


def test_a_deleted_file_holds_up_nothing_and_its_retry_fails_at_once(site, station, granules):
    for granule, name in zip(granules, ("a.h5", "b.h5"), strict=False):
        site.drop(granule, name)
    station.run(3, work=False)
    (site.inbox / "a.h5").unlink()
    assert station.run(1, until=station.done) == ["b.h5"] and not site.dead_letters()
    assert station.run(40, until=site.dead_letters, idle_seconds=5)
    close_dead_letters(site.config, [], None, dismiss=False)
    station.work()
    assert [dead_letter.granule for dead_letter in site.dead_letters()] == ["a.h5", "a.h5"]


def test_a_replayed_file_that_fails_goes_to_the_back_and_waits_for_its_time(site, station, granules):
    paths = [site.drop(granule, name) for granule, name in zip(granules, ("locked.h5", "free.h5"), strict=False)]
    notices = [Notice(id=p.stem, uri=p.as_uri(), size=0, mtime_ns=0, arrived=0.0, replay_run="run") for p in paths]
    with paths[0].open("rb") as holder, site.bus() as bus:
        fcntl.flock(holder, fcntl.LOCK_EX)
        bus.publish([notice.outgoing() for notice in notices])
        station.run(20, watch=False)
    assert station.done() == ["free.h5"] and 5 < station.metric("worker", "retries_total", component="inbox") < 20
    station.run(5, watch=False)
    assert station.done() == ["free.h5", "locked.h5"] and len(site.notices(Topic.REPLAY)) == 3


def test_two_granules_of_one_name_keep_their_products_and_a_reprocessed_one_replaces_its_own(site, granules, tmp_path):
    with edited(granules[0], tmp_path / "reprocessed") as swath:
        swath["SRT/pathAtten"][...] = swath["SRT/pathAtten"][()] + 1
    with edited(granules[0], tmp_path / "other") as swath:
        swath["SRT/pathAtten"][...] = swath["SRT/pathAtten"][()] + 2
    for source, name in ((granules[0], "a/g.h5"), (granules[1], "b/g.h5"), (tmp_path / "other", "c/g.h5")):
        site.drop(source, name)
    site.run("run", "--drain")
    site.drop(tmp_path / "reprocessed", "a/g.h5")
    site.run("replay", site.inbox / "b")
    site.run("run", "--drain")
    names = [summary.product for summary in sorted(site.summaries(), key=lambda summary: summary.uri)]
    assert names[0] == names[1] == "g.kustream.nc" and names[2] == names[3]
    assert len(set(names)) == 3 and sorted(set(names)) == sorted(os.listdir(site.products))


def test_an_interrupted_drain_does_not_claim_success(site, granule):
    site.drop(granule, "hang.h5")
    service = site.start("run", "--drain", program=faulty.command("hdf5"))
    wait_until(site.notices)
    service.process.send_signal(signal.SIGINT)
    assert service.process.wait(30) == 1 and "interrupted before it had caught up" in service.log


@pytest.mark.parametrize("roots", [None, ["archive"]])
def test_a_notice_cannot_reach_outside_the_roots(site, granule, roots):
    site.configure(roots=roots)
    for folder in ("archive", "incoming-other"):
        (site.folder / folder).mkdir()
        shutil.copy(granule, site.folder / folder / f"{folder}.h5")
    (site.inbox / "link.h5").symlink_to(granule)
    inbox = site.inbox.as_uri()
    escapes = [
        granule.as_uri(),
        f"{inbox}/../archive/dots.h5",
        f"{inbox}/%2e%2e/coded.h5",
        f"{inbox}-other/incoming-other.h5",
    ]
    announce(
        site, *escapes, f"{inbox}/nul%00.h5", f"{inbox}/link.h5", (site.folder / "archive" / "archive.h5").as_uri()
    )
    site.run("work", "--drain", status=1)
    assert [dead_letter.cause for dead_letter in site.dead_letters()] == ["outside_roots"] * 6
    assert [summary.granule for summary in site.summaries()] == ["archive.h5" if roots else "link.h5"]


def test_a_new_library_is_taken_up_and_a_damaged_one_refused(site, ocean, granules, tmp_path):
    def library_used_for(granule):
        site.drop(granule)
        return wait_until(lambda: [s for s in site.summaries() if s.granule == granule.name])[0].library_id

    folder = tmp_path / "library"
    kustream.build_library(ocean[0], folder)
    site.configure(library=str(folder))
    service = site.start("run")
    first = library_used_for(granules[0])
    kustream.build_library(ocean[1], folder, append=True)
    second = library_used_for(granules[1])
    assert first != second == kustream.open_library(folder).info()["id"]

    kustream.build_library(ocean[2], tmp_path / "next")
    for part in (tmp_path / "next").glob("*.kulib"):
        (folder / part.name).write_bytes(part.read_bytes()[::-1])
    (tmp_path / "next" / "manifest.json").replace(folder / "manifest.json")
    assert library_used_for(granules[2]) == second
    assert "does not match its checksum" in service.log and service.metric("library_refused") == 1
    assert "does not match its checksum" in site.run("work", "--drain", status=2).stderr


def test_damage_to_the_library_in_use_is_not_blamed_on_the_granule(site, library, ocean, granules, tmp_path):
    folder = shutil.copytree(library, tmp_path / "library")
    site.configure(library=str(folder))
    service = site.start("run")
    site.drop(granules[0])
    wait_until(site.summaries)
    os.truncate(next(folder.glob("segment*")), 0)
    site.drop(granules[1])
    wait_until(lambda: "damaged" in service.get("/readyz")[1])
    kustream.build_library(ocean, folder)
    wait_until(lambda: len(site.summaries()) == 2)
    assert not site.dead_letters()


@pytest.mark.parametrize("form", ["text", "json"])
def test_each_log_line_names_its_granule_and_a_name_cannot_forge_one(site, granule, form):
    site.configure(log={"format": form})
    site.drop(granule, "evil\nERROR \x1b[31m.h5")
    lines = [
        line for line in site.run("run", "--drain").stderr.splitlines() if "published" in line or "profiles" in line
    ]
    names = [
        json.loads(line)["granule"] if form == "json" else line[line.index("[") + 1 : line.index("]")] for line in lines
    ]
    assert names == [r"evil\nERROR \x1b[31m.h5"] * 2


def test_services_that_share_a_configuration_find_their_own_ports(site):
    first = site.start("watch").ready()
    port = first.address.partition(":")[2]
    site.configure(metrics={"port": int(port)})
    second = site.start("work").ready()
    assert second.address != first.address and second.metric("granules_total") == 0 and second.get("/")[0] == 404
    assert "cannot listen on" in site.run("work", "--metrics-port", port, status=2).stderr


def test_health_reports_a_stuck_loop(monkeypatch):
    health = Health()
    health.beat("worker")
    health.report("worker", "bus", None)
    assert health.stuck() == health.unready() == {}
    later = time.monotonic() + 200
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert health.stuck() == health.unready() == {"worker": "stuck for 200 s"}
