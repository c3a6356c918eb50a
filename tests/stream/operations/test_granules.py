"""`granules`, `retry`, `status` and `replay --cancel`, through the real commands."""

import json

import pytest

from kustream.stream.bus.bus import Topic
from testbed import faulty
from testbed.brokers import wait_until
from testbed.history import with_history

both_buses = pytest.mark.parametrize("site", ["embedded", "kafka"], indirect=True)


def states(site, *options):
    return {row["granule"]: row["state"] for row in site.granules(*options)}


@both_buses
def test_each_file_is_listed_once_through_all_its_states(site, granules, product):
    whole = granules[1].read_bytes()
    site.configure(watch={"stall_seconds": 3600})
    site.drop(granules[0], "a.h5")
    (site.inbox / "half.h5").write_bytes(whole[:9000])
    (site.inbox / "b.h5.part").touch()
    (site.inbox / "login.h5").write_text("<html>")
    watcher = site.start("watch")
    wait_until(lambda: len(site.notices()) == 2)
    site.drop(granules[0], "copy.h5")
    expected = {
        "a.h5": "queued",
        "login.h5": "queued",
        "half.h5": "waiting",
        "b.h5.part": "ignored",
        "copy.h5": "duplicate",
    }
    wait_until(lambda: states(site) == expected)
    assert "no worker is running" in site.run("status", "--check", status=1).stdout

    (site.inbox / "b.h5.part").unlink()
    (site.inbox / "half.h5").write_bytes(whole)
    wait_until(lambda: len(site.notices()) == 3)
    site.run("work", "--drain", status=1)
    rows = {row["granule"]: row for row in site.granules()}
    assert {name: row["state"] for name, row in rows.items()} == {
        "a.h5": "done",
        "login.h5": "failed",
        "half.h5": "done",
        "copy.h5": "duplicate",
    }
    facts = [rows["a.h5"][key] for key in ("profiles", "library_id", "product", "first_scan_time")]
    assert facts == [
        len(product),
        product.attributes["library_id"],
        "a.kustream.nc",
        product.attributes["first_scan_time"],
    ]
    assert rows["login.h5"]["cause"] == "not_hdf5" and "a.h5" in rows["copy.h5"]["error"]
    assert states(site, "--state", "done", "--name", "h*") == {"half.h5": "done"}
    assert f"{len(product):,} profiles" in site.run("granules", "--name", "a.h5").stdout.splitlines()[1]
    assert site.run("status", "--check", status=1).stdout.startswith("1 open dead letter:")
    assert watcher.stop() == 0


def test_the_record_outlasts_the_bus_and_a_stale_feed_is_a_problem(site, granule):
    site.drop(granule)
    site.run("run", "--drain")
    for path in site.config.state.glob("bus.sqlite*"):
        path.unlink()
    assert states(site) == {granule.name: "done"} and site.run("status", "--check").stdout == ""
    site.configure(check={"stale_hours": 1e-6}, library="nowhere")
    watcher, stale, library = site.run("status", "--check", status=1).stdout.splitlines()
    assert "no watcher" in watcher and "the feed is stale" in stale and "no library in" in library
    site.configure(kafka={"bootstrap_servers": "127.0.0.1:9", "client": {"bootstrap_timeout_ms": 200}})
    assert "the bus does not work" in site.run("status", "--check", status=1).stdout and len(site.granules()) == 1


@both_buses
def test_failures_are_picked_dismissed_or_closed_by_a_later_success(site, granule):
    for name in ("one.h5", "two.h5", "someone.h5"):
        (site.inbox / name).write_text("<html>")
    (site.inbox / "cut.h5").write_bytes(granule.read_bytes()[:9000])
    site.run("run", "--drain", status=1)
    assert "did you mean `truncated`" in site.run("retry", "--cause", "truncate", status=2).stderr
    assert site.run("retry", "--name", "one.h5", "--dismiss").stdout == "1 dead letter dismissed; 3 still open\n"
    assert site.run("retry", "--cause", "not_hdf5", "--name", "t*").stdout == "1 dead letter resent; 2 still open\n"
    expected = {"one.h5": "dismissed", "two.h5": "queued", "someone.h5": "failed", "cut.h5": "failed"}
    assert states(site) == expected
    if site.config.kafka:
        site.configure(state="another machine's")
        assert states(site) == expected
        site.configure(state="state")
    site.drop(granule, "cut.h5")
    site.run("run", "--drain", status=1)
    assert states(site) == expected | {"two.h5": "failed", "cut.h5": "done"}
    assert site.run("retry", "--dismiss").stdout == "2 dead letters dismissed\n"
    site.run("status", "--check")


@both_buses
def test_a_replay_shows_its_progress_and_can_be_cancelled_from_another_machine(site, granule, tmp_path):
    for number in range(240):  # Two minutes of work, so that it is still running when the cancel comes.
        name = f"orbit.20200101-S{number // 60:02}{number % 60:02}00-E000000.h5"
        (tmp_path / name).hardlink_to(granule)
    site.configure(roots=[str(tmp_path)])
    site.run("replay", *tmp_path.glob("orbit*"))
    site.start("work", program=faulty.command("hdf5"))
    wait_until(lambda: len(site.summaries()) >= 2)
    status = json.loads(site.run("status", "--json").stdout)
    (run,) = status["replays"]
    assert (run["state"], run["granules"], status["problems"]) == ("running", 240, ["no watcher is running"]) and run[
        "seconds_left"
    ] > 0
    if site.config.kafka:
        site.configure(state="another machine's")
    assert (
        f"no replay is called typo; the latest are: {run['run']}"
        in site.run("replay", "--cancel", "typo", status=2).stderr
    )
    site.run("replay", "--cancel", run["run"])
    wait_until(lambda: site.backlog(Topic.REPLAY) == 0)
    done = len(site.summaries())
    assert done < 240 and f"{done} of 240 done, 0 failed; cancelled" in site.run("status").stdout
    assert sorted(states(site).values()) == ["dismissed"] * (240 - done) + ["done"] * done


def test_cancelling_stops_a_paced_sender_and_the_same_command_then_starts_anew(site, granules):
    sender = site.start("replay", granules[0].parent, "--speed", 1)
    (notice,) = wait_until(lambda: site.notices(Topic.REPLAY))
    site.run("replay", "--cancel", notice.replay_run)
    assert sender.process.wait(30) == 1 and "has been cancelled" in sender.log
    site.run("replay", granules[0].parent)
    site.run("work", "--drain")
    assert list(states(site).values()) == ["done"] * len(granules)


def test_a_long_history_is_listed_whole_and_in_order(site):
    with_history(site.config.state, 2500)
    rows = site.granules()
    assert len({row["granule"] for row in rows}) == len(rows) == 2500
    assert [row["arrived"] for row in rows] == sorted(row["arrived"] for row in rows)
    for pattern in ("20200914-S12", "*.2020091[4]-S12*", "2A.GPM.Ku.V1020260310.2020?914-S12*"):
        assert site.granules("--name", pattern) == [row for row in rows if "20200914-S12" in row["granule"]] != []
