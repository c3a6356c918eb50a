import shutil
import sqlite3
from contextlib import closing

import pytest

from kustream.stream.bus.bus import Topic
from testbed import faulty
from testbed.brokers import wait_until
from testbed.nasa import nasa_name


def queued(site):
    return [notice.granule for notice in site.notices(Topic.REPLAY)]


def test_time_order_within_start_and_end_each_granule_once(site, granules, tmp_path):
    archive = tmp_path / "archive"
    (archive / "copies").mkdir(parents=True)
    for granule, name in zip(granules, ("z.h5", granules[1].name, "a.h5", granules[3].name, "b.h5"), strict=False):
        shutil.copy(granule, archive / name)
    shutil.copy(granules[1], archive / "copies" / "again.h5")
    (archive / "broken.h5").write_text("<html>")
    done = site.run("replay", archive, "--start", "12 Jan 2020", "--end", "2020-01-14", status=1)
    assert "broken.h5: not an HDF5 file" in done.stderr
    assert queued(site) == [granules[1].name, "a.h5", granules[3].name]


@pytest.mark.parametrize("site", ["embedded", "kafka"], indirect=True)
def test_results_are_marked_and_a_second_replay_is_no_repeat(site, granule, product):
    site.drop(granule)
    for _ in range(2):
        site.run("replay", granule)
    site.run("run", "--drain")
    rows = site.tail("corrected") + site.tail("fallback")
    assert len(rows) == 3 * len(product) and sum(row["replayed"] for row in rows) == 2 * len(product)
    assert len({row["replay_run"] for row in site.tail("done")}) == 3


def test_it_is_paced_and_resumes_after_a_kill(site, granules):
    def recorded():
        with closing(sqlite3.connect(site.config.state / "replay.sqlite")) as ledger:
            return ledger.execute("SELECT count(*) FROM sent").fetchone()[0]

    orbits = [*granules[:2], granules[5]]  # The long pause before the last is the time to kill it.
    replay = site.start("replay", *orbits, "--speed", 86400 / 1.5)
    wait_until(lambda: queued(site) and recorded() == 2)
    replay.kill()
    first, second = site.notices(Topic.REPLAY)
    assert second.arrived - first.arrived > 1.4
    assert "(2 of them before the interruption)" in site.run("replay", *orbits).stdout
    assert queued(site) == [orbit.name for orbit in orbits]
    assert len({notice.replay_run for notice in site.notices(Topic.REPLAY)}) == 1


def test_an_interrupt_says_how_to_resume_and_restart_begins_anew(site, granules):
    replay = site.start("replay", granules[0].parent, "--speed", 1)
    wait_until(lambda: queued(site))
    assert replay.stop() == 1 and "run the same command to resume" in replay.log
    site.run("replay", granules[0].parent, "--restart")
    assert len(queued(site)) == 1 + len(granules)


def test_a_single_replayed_file_that_vanishes_is_no_lost_mount(site, granule, tmp_path):
    site.configure(work={"read_retry_seconds": 0.1})
    site.run("replay", shutil.copy(granule, tmp_path))
    (tmp_path / granule.name).unlink()
    site.start("work")
    assert "has vanished" in wait_until(site.dead_letters)[0].error


def test_it_refuses_paths_that_workers_may_not_read(site, granule):
    site.configure(roots=["archive"])
    assert "Add its folder to `roots`" in site.run("replay", granule, status=2).stderr


@pytest.mark.parametrize("site", ["embedded", "kafka"], indirect=True)
def test_a_live_granule_goes_ahead_of_thousands_of_orbits(site, granules, tmp_path):
    (tmp_path / "archive").mkdir()
    for number in range(2000):
        name = f"orbit.20150101-S00{number // 60:02}{number % 60:02}-E000000.h5"
        (tmp_path / "archive" / name).hardlink_to(granules[0])
    site.run("replay", tmp_path / "archive")
    service = site.start("run", program=faulty.command("hdf5"))  # So that each takes as long as a real orbit.
    wait_until(lambda: service.metric("granules_total", mode="replay") >= 3)
    site.drop(granules[1], "live.h5")
    wait_until(lambda: service.metric("granules_total", mode="live") == 1)
    service.stop()
    lines = service.log.splitlines()
    published, finished = (number for number, line in enumerate(lines) if "[live.h5]" in line)
    assert finished - published - 1 <= 2 and site.backlog(Topic.REPLAY) > 1500


def test_a_replay_that_selects_nothing_says_so(site, granule):
    assert "nothing to replay: 1 granule found" in site.run("replay", granule, "--end", "2001").stderr


def test_an_archive_gives_the_librarys_version_where_it_has_two(site, nasa):
    old, new = (nasa_name("20200101", version=version) for version in ("V07A", "V08A"))
    later = nasa_name("20200102", version="V08A")
    nasa.archive |= dict.fromkeys((old, new, later), b"")
    done = site.run("replay", "earthdata://GPM_2AKu", "--start", "2020-01-01", "--end", "2020-01-02")
    assert queued(site) == [old, later] and "V07 for 2020-01-01, V08 for 2020-01-02" in done.stderr
