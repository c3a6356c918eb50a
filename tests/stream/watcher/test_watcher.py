"""Arrivals. The watcher runs in this process, with file events and, as on a network mount, without.

Without them it is stepped on a fake clock.
"""

import errno
import fcntl
import gzip
import os
import shutil
import threading
import time
from contextlib import contextmanager

import pytest

from kustream.core.errors import KustreamError, Outage
from kustream.stream.bus.sqlite_bus import SqliteBus
from kustream.stream.runner import run_service
from kustream.stream.service import inspection
from kustream.stream.service.loop import Service
from kustream.stream.watcher.file_events import FileEvents
from kustream.stream.watcher.rescans import Rescans
from testbed.brokers import wait_until
from testbed.granules import contents, with_hole, write_hdf5
from testbed.station import station_on


class Watching:
    def __init__(self, site):
        self.site, self.service = site, Service(site.config)

    def value(self, name, **labels):
        return self.service.registry.get_sample_value(f"kustream_{name}", labels)

    def published(self, count):
        """The names published, once there are `count` and time has passed for any surplus to show."""
        wait_until(lambda: len(self.site.notices()) >= count, timeout=20)
        time.sleep(0.6)
        return [notice.granule for notice in self.site.notices()]


class Stepping(Watching):
    def __init__(self, site, station):
        self.site, self._station = site, station
        station.watch()
        self.service = station.services["watcher"]

    def value(self, name, **labels):
        self._station.run(1, work=False)
        return super().value(name, **labels)

    def published(self, count):
        self._station.run(16, work=False, idle_seconds=2)
        return [notice.granule for notice in self.site.notices()]


@contextmanager
def stepping(site):
    with station_on(site) as station:
        yield Stepping(site, station)


@contextmanager
def running(site):
    watching = Watching(site)
    thread = threading.Thread(
        target=run_service, args=[watching.service], kwargs={"watch": True, "work": False, "drain": False}
    )
    thread.start()
    try:
        wait_until(lambda: "watcher.inbox" in watching.service.health._problems)
        yield watching
        assert thread.is_alive()
    finally:
        watching.service.stop.set()
        thread.join()


def without_events(site, monkeypatch):
    monkeypatch.setattr(FileEvents, "start", lambda self: None)
    monkeypatch.setattr("kustream.stream.watcher.rescans._CPU_SHARE", 1)
    site.configure(watch={"rescan_seconds": 0.1}, metrics={"enabled": False})


@pytest.fixture(params=["events", "rescans"])
def watcher(request, site):
    if request.param == "events":
        site.configure(watch={"rescan_seconds": 1000}, metrics={"enabled": False})
    with (running if request.param == "events" else stepping)(site) as watching:
        yield watching


def test_by_rename_in_dated_folders_and_under_any_spelling(watcher, site, granules):
    names = ["a.HDF5", "2026/12/20/b.rt-h5", "año 雨/c d.NC"]
    for granule, name in zip(granules, names, strict=False):
        site.drop(granule, name)
    watcher.published(len(names))
    assert sorted(notice.path for notice in site.notices()) == sorted(site.inbox / name for name in names)


def test_a_name_that_is_not_utf8(site, granule):
    site.start("run").ready()
    site.drop(granule, os.fsdecode(b"caf\xe9.h5"))
    assert (site.products / wait_until(site.summaries)[0].product).exists()


def test_between_full_rescans_only_changed_folders_are_listed(tmp_path):
    for folder in ("old", "today"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"{folder}.h5").touch()
        os.utime(tmp_path / folder, (0, 0))
    rescans = Rescans(str(tmp_path), 1)
    assert (len(list(rescans.full())), list(rescans.quick())) == (2, [])
    (tmp_path / "today" / "late").mkdir()
    (tmp_path / "today" / "late" / "new.h5").touch()
    assert sorted(entry.name for entry in rescans.quick()) == ["new.h5", "today.h5"]


def test_lost_and_found_is_no_outage(site, granule, monkeypatch):
    def scandir(path, original=os.scandir):
        if str(path).endswith("lost+found"):
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return original(path)

    (site.inbox / "lost+found").mkdir()
    site.drop(granule)
    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", scandir)
        with running(site) as watcher:
            assert watcher.published(1) == [granule.name] and not watcher.service.health.unready()


def test_a_file_reported_while_locked_is_still_one_job(site, granule):
    with site.drop(granule).open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        site.run("watch", "--drain")
    site.run("run", "--drain")
    assert len(site.notices()) == 2 and len(site.tail("done")) == 1


def test_a_folder_moved_in_whole(watcher, site, granules, tmp_path):
    (tmp_path / "day" / "hour").mkdir(parents=True)
    shutil.copy(granules[0], tmp_path / "day" / "hour" / "a.h5")
    (tmp_path / "day").rename(site.inbox / "day")
    assert watcher.published(1) == ["a.h5"]


@pytest.mark.parametrize("kept", [0, 5, 0.5], ids=["empty", "a few bytes", "half"])
def test_a_slow_copy_with_a_pause(watcher, site, granule, kept):
    content = granule.read_bytes()
    cut = kept if kept != 0.5 else len(content) // 2
    with (site.inbox / "slow.h5").open("wb", buffering=0) as file:
        file.write(content[:cut])
        wait_until(lambda: watcher.value("waiting_files") == 1)
        assert watcher.published(0) == []
        file.write(content[cut:])
    assert watcher.published(1) == ["slow.h5"] and site.notices()[0].size == len(content)


def test_a_preallocated_copy_with_a_pause(watcher, site, granule):
    content = granule.read_bytes()
    with (site.inbox / "slow.h5").open("wb", buffering=0) as file:
        file.truncate(len(content))
        file.write(content[:100_000])
        wait_until(lambda: watcher.value("waiting_files") == 1)
        assert watcher.published(0) == []
        file.write(content[100_000:])
    assert watcher.published(1) == ["slow.h5"]


@pytest.mark.parametrize("temporary", [".g.h5.Xa3f9Q", "g.h5.part", ".~tmp~/g.h5"])
def test_a_temporary_name(watcher, site, granule, temporary):
    staged = site.drop(granule, temporary)
    assert watcher.published(0) == []
    staged.rename(site.inbox / "g.h5")
    assert watcher.published(1) == ["g.h5"]


def test_links_to_a_file_a_folder_nothing_and_themselves(watcher, site, granules, tmp_path):
    (tmp_path / "feed").mkdir()
    shutil.copy(granules[1], tmp_path / "feed" / "b.h5")
    for name, target in {
        "a.h5": granules[0],
        "feed": tmp_path / "feed",
        "gone.h5": "x",
        "loop.h5": "loop.h5",
        "up": ".",
    }.items():
        (site.inbox / name).symlink_to(target)
    assert sorted(watcher.published(2)) == ["a.h5", "b.h5"]


def test_a_copy_is_no_new_granule_but_a_reprocessed_or_archived_one_is(watcher, site, granule, tmp_path):
    header, arrays = contents(granule)
    site.drop(granule, "g.RT-H5")
    watcher.published(1)
    site.drop(granule, "elsewhere/other name.h5")
    wait_until(lambda: watcher.value("arrivals_total", outcome="duplicate") == 1)
    site.drop(write_hdf5(tmp_path / "archive", header + "GranuleNumber=1;\n", arrays), "g.HDF5")
    watcher.published(2)
    site.drop(write_hdf5(tmp_path / "reprocessed", header.replace("V07A", "V07B"), arrays), "g.HDF5")
    assert watcher.published(3) == ["g.RT-H5", "g.HDF5", "g.HDF5"]


def test_strays_are_counted_once_and_nothing_stops_it(watcher, site, granule):
    for name in ("README", "granule.hdf6", "x.part"):
        (site.inbox / name).write_text("stray")
    (site.inbox / "folder.h5").mkdir()
    os.mkfifo(site.inbox / "pipe")
    with (site.inbox / "vanishes.h5").open("wb", buffering=0) as file:
        file.write(granule.read_bytes()[:5000])
        os.unlink(file.name)
    site.drop(granule, "stays.h5")

    def ignored():
        return [watcher.value("ignored_files_total", reason=reason) for reason in ("unknown_name", "temporary")]

    wait_until(lambda: sum(ignored()) >= 4)
    assert watcher.published(1) == ["stays.h5"] and ignored() == [3, 1]


def test_a_locked_file_waits(watcher, site, granule):
    with (site.inbox / "g.h5").open("wb", buffering=0) as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        writer.write(granule.read_bytes())
        assert watcher.published(0) == []
    assert watcher.published(1) == ["g.h5"]


def test_an_io_error_is_retried(watcher, site, granule, monkeypatch):
    faults, check = [OSError(errno.EIO, "I/O error")] * 2, inspection.check_container

    def flaky(file):
        if faults:
            raise faults.pop()
        check(file)

    monkeypatch.setattr(inspection, "check_container", flaky)
    site.drop(granule)
    assert watcher.published(1) == [granule.name] and not faults
    assert watcher.value("arrivals_total", outcome="broken") == 0


def test_a_mount_that_goes_away_and_returns_republishes_nothing(site, granules, tmp_path):
    with stepping(site) as watcher:
        site.drop(granules[0])
        watcher.published(1)
        site.inbox.rename(tmp_path / "away")
        assert watcher.published(1) and "watcher.inbox" in watcher.service.health.unready()
        site.inbox.mkdir()
        assert watcher.published(1) and not watcher.service.health.unready()
        shutil.copy(tmp_path / "away" / granules[0].name, site.inbox)
        site.drop(granules[1])
        assert watcher.published(2) == [granules[0].name, granules[1].name]


def test_nothing_counts_as_published_until_the_bus_acknowledges(site, granule, monkeypatch):
    def refuse(self, messages):
        raise Outage("no acknowledgement")

    site.drop(granule)
    with monkeypatch.context() as patch:
        patch.setattr(SqliteBus, "publish", refuse)
        with running(site) as watcher:
            wait_until(lambda: watcher.value("retries_total", component="bus") >= 2)
    with running(site) as watcher:
        assert watcher.published(1) == [granule.name]


def test_what_arrived_while_it_was_down_is_published_once(site, granules):
    for count in (1, 2, 2):
        site.drop(granules[count - 1])
        site.run("watch", "--drain")
        assert len(site.notices()) == count


def test_a_file_that_stays_broken_is_reported_once_and_processed_when_completed(site, granule):
    (site.inbox / "g.h5").write_bytes(granule.read_bytes()[:5000])
    with station_on(site) as station:
        assert not station.run(280, until=site.notices, idle_seconds=40)
        (dead_letter,) = station.run(80, until=site.dead_letters, idle_seconds=20)
        assert dead_letter.cause == "truncated" and "it has 5000 of" in dead_letter.error
        station.stop("watcher")
        station.run(700, idle_seconds=70)
        shutil.copyfile(granule, site.inbox / "g.h5")
        assert station.run(30, until=station.done, idle_seconds=3) == ["g.h5"] and len(site.dead_letters()) == 1


def test_since_and_product_version_go_by_the_content_where_the_name_says_nothing(site, granules):
    site.configure(watch={"since": "2020-01-12", "product_version": "V07"})
    site.drop(granules[0], "early.h5")
    site.drop(granules[1], "wanted.h5")
    header, arrays = contents(granules[2])
    write_hdf5(site.inbox / "other.h5", header.replace("V07A", "V08A"), arrays)
    site.run("watch", "--drain")
    causes = {row["granule"]: row["cause"] for row in site.granules()}
    assert causes == {"early.h5": "not_selected", "other.h5": "not_selected", "wanted.h5": None}


def test_the_inbox_itself_may_be_a_link(site, granule, tmp_path):
    site.inbox.rename(tmp_path / "real")
    site.inbox.symlink_to(tmp_path / "real")
    site.configure(roots=[], watch={"rescan_seconds": 1000})
    site.start("run").ready()
    site.drop(granule)
    assert wait_until(site.summaries)[0].granule == granule.name


def test_a_second_watcher_is_refused(site):
    site.start("watch").ready()
    assert "another watcher is running" in site.run("watch", status=2).stderr


@pytest.mark.parametrize("sparse", [True, False], ids=["sparse", "preallocated"])
def test_a_download_in_segments_gives_the_whole_files_results_once(site, granule, product, sparse):
    content = granule.read_bytes()
    with_hole(content, site.inbox / "g.h5", 40_960, 81_920, sparse=sparse)
    with station_on(site) as station:
        station.run(60, idle_seconds=15)
        assert station.metric("watcher", "waiting_files") == 1 and site.notices() == []
        with (site.inbox / "g.h5").open("r+b") as file:
            file.write(content[:81_920])
        assert station.run(15, until=site.summaries)[0].profiles == len(product)
    assert (len(site.notices()), site.dead_letters()) == (1, [])


def test_a_hole_that_stays_is_reported_as_one(site, granule):
    with_hole(granule.read_bytes(), site.inbox / "g.h5", 300_000, 330_000, sparse=False)
    site.run("run", "--drain", status=1)
    assert "it has a hole of zeros" in site.dead_letters()[0].error and not site.summaries()


def test_unusual_names_and_compressed_deliveries(site, granules):
    for granule, name in zip(granules, ("a.HDF5?Expires=1&Signature=x", "b", "c.bin"), strict=False):
        site.drop(granule, name)
    for name, granule in (("d.h5.gz", granules[3]), ("e again.h5.gz", granules[0])):
        (site.inbox / name).write_bytes(gzip.compress(granule.read_bytes()))
    (site.inbox / "notes.txt").write_text("no")
    log = site.run("run", "--drain").stderr
    assert sorted(summary.granule[0] for summary in site.summaries()) == ["a", "b", "c", "d"]
    assert log.count("ignored notes.txt") == 1 and "skipped: the same granule as a.HDF5" in log


def test_an_unusual_name_is_looked_at_again_when_its_content_comes(watcher, site, granule):
    (site.inbox / "download").touch()
    wait_until(lambda: watcher.value("ignored_files_total", reason="unknown_name") == 1)
    (site.inbox / "download").write_bytes(granule.read_bytes())
    assert watcher.published(1) == ["download"]


def test_an_unreadable_subfolder_shows_until_it_is_mended(site, granules, monkeypatch):
    def scandir(path, original=os.scandir):
        if str(path).endswith("private") and is_private:
            raise PermissionError(errno.EACCES, "Permission denied", path)
        return original(path)

    is_private = True
    site.drop(granules[0], "private/a.h5")
    site.drop(granules[1], "b.h5")
    without_events(site, monkeypatch)
    monkeypatch.setattr(os, "scandir", scandir)
    with pytest.raises(KustreamError, match=r"may have been missed: cannot list .*private: Permission denied"):
        run_service(Service(site.config), watch=True, work=False, drain=True)
    with running(site) as watcher:
        assert "private" in watcher.service.health.unready()["watcher.inbox"] and watcher.value("unreadable_paths") == 1
        assert watcher.published(1) == ["b.h5"]
        is_private = False
        assert watcher.published(2) == ["b.h5", "a.h5"]
        assert not watcher.service.health.unready() and watcher.value("unreadable_paths") == 0


def test_only_a_granule_freshens_the_feed_and_a_step_of_the_clock_does_not(site, granule, granules, monkeypatch):
    now = time.time
    without_events(site, monkeypatch)
    with running(site) as watcher:
        started = now()
        (site.inbox / "login.HDF5").write_text("<html>")
        wait_until(lambda: watcher.value("arrivals_total", outcome="broken") == 1)
        assert now() - started <= watcher.value("last_arrival_age_seconds")
        assert watcher.value("last_arrival_timestamp_seconds") == 0
        dropped = now()
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: now() + 86400)
            site.drop(granule)
            wait_until(lambda: watcher.value("arrivals_total", outcome="published") == 1)
        counted = now()
        assert now() - counted <= watcher.value("last_arrival_age_seconds") <= now() - dropped
        assert started <= watcher.value("last_arrival_timestamp_seconds") <= counted
    with running(site) as watcher:
        assert watcher.value("last_arrival_timestamp_seconds") <= now()  # The arrival on record lies in the future.
        site.drop(granules[1])
        wait_until(lambda: watcher.value("arrivals_total", outcome="published") == 1)
    with running(site) as watcher:
        assert counted <= watcher.value("last_arrival_timestamp_seconds") <= now()


def test_a_drain_of_a_dangling_inbox_fails_and_a_missing_one_is_made_aloud(site):
    site.inbox.rmdir()
    assert "did not exist, and has been created" in site.run("watch", "--drain").stderr
    site.inbox.rmdir()
    site.inbox.symlink_to("nowhere")
    assert "a link to nowhere, which does not exist" in site.run("run", "--drain", status=1).stderr
