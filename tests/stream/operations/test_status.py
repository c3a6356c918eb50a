"""What `status --check` notices, what reading leaves behind, and what a service does about signals and restarts."""

import os
import shutil
import signal
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from prometheus_client import CollectorRegistry

from kustream.stream.bus.bus import Outgoing, Topic
from kustream.stream.operations.newest_scan import restore_newest_scan
from kustream.stream.operations.status import status
from kustream.stream.service.health import Health
from kustream.stream.service.heartbeat import Heartbeat
from kustream.stream.service.metrics import WorkerMetrics
from testbed.brokers import wait_until
from testbed.history import record, summary

T, HOUR = 1_577_836_800, 3600
READERS = [("status",), ("granules",), ("tail", "done", "--from-start", "--drain"), ("prune", "--dry-run")]


def problems(site):
    return status(site.config)["problems"]


@contextmanager
def running(site, *, watches=True, drains=False):
    health = Health()
    heartbeat = Heartbeat(site.config.state, health, watches=watches)
    heartbeat.start()
    try:
        yield health
    finally:
        heartbeat.close(has_drained=drains, error=None)


def age_reports(site, seconds):
    for path in (site.config.state / "services").iterdir():
        os.utime(path, (0, time.time() - seconds))


def test_a_watcher_must_run_and_a_worker_is_none(site):
    record(site.config.state, summary(T))
    with running(site, watches=False):
        assert problems(site) == ["no watcher is running"]
        with running(site):
            assert problems(site) == []
        assert problems(site) == ["no watcher is running"]


def test_a_drain_from_cron_counts_as_a_watcher_until_it_is_overdue(site):
    record(site.config.state, summary(T))
    for watches in (True, False) * 3:
        with running(site, watches=watches, drains=True):
            pass
    assert problems(site) == [] and len(list((site.config.state / "services").iterdir())) == 2
    age_reports(site, 3 * HOUR)
    assert problems(site) == ["no watcher is running, and the last run with --drain ended 3.0 hours ago"]


def test_a_service_that_is_not_ready_or_is_frozen_is_named(site):
    record(site.config.state, summary(T))
    with running(site), running(site, watches=False) as health:
        health.report("worker", "bus", "starting")
        health.report("worker", "source", "the login was refused" + " é" * 9000)
        (problem,) = wait_until(lambda: problems(site))
        assert f":{os.getpid()} is not ready: the login was refused" in problem and problem.startswith("the worker")
        health.report("worker", "source", None)
        wait_until(lambda: not problems(site))
        age_reports(site, 600)
        assert [problem.partition(" has ")[2] for problem in problems(site)] == [
            "shown no sign of life for 10 minutes"
        ] * 2


def test_a_running_watcher_is_seen_again_after_its_files_are_deleted(site):
    record(site.config.state, summary(T))
    with running(site):
        (site.config.state / "services").rename(site.folder / "deleted")
        wait_until(lambda: not problems(site))


def test_a_refused_login_and_a_killed_watcher_fail_the_check(site, nasa):
    site.configure(inbox=None, source="pps://nrt")
    nasa.email = "another@example.org"
    site.run("watch", "--drain", status=1)
    assert "the last one reported: PPS refused the login" in site.run("status", "--check", status=1).stdout
    watcher = site.start("watch")
    wait_until(lambda: "is not ready" in " ".join(problems(site)))
    assert "PPS refused the login" in site.run("status", "--check", status=1).stdout
    watcher.kill()
    wait_until(lambda: problems(site)[0].startswith("no watcher is running"))


def test_a_login_that_only_the_worker_needs_fails_the_check(site, nasa, granule):
    site.configure(inbox=None, source="earthdata://GPM_2AKu", watch={"since": "2020-01-01"})
    nasa.add(granule)
    nasa.token = "another"
    site.run("watch", "--drain")
    site.start("work")
    (problem,) = wait_until(lambda: [problem for problem in problems(site) if "is not ready" in problem])
    assert problem.startswith("the worker") and "EARTHDATA" in problem


def test_a_gap_in_the_feed_is_a_problem_until_it_is_filled_or_five_days_old(site):
    record(site.config.state, summary(T), summary(T + 7 * HOUR + 1800))
    with running(site):
        (problem,) = problems(site)
        assert problem.startswith("gaps: 420 minutes") and "from 2020-01-01T00:29:59.300Z" in problem
        site.configure(check={"gap_minutes": 430})
        assert problems(site) == []
        site.configure(check={})
        record(site.config.state, *(summary(T + hour * HOUR, 60) for hour in range(8, 128)))
        assert problems(site) == []


def files_under(folder):
    return set(folder.rglob("*"))


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        ({"state": "stat"}, "stat does not exist"),
        ({"state": "incoming"}, "incoming holds no records"),
        ({"topic_prefix": "kv"}, "no records for the `topic_prefix` kv, only for ku"),
    ],
)
def test_a_mistyped_key_is_named_and_nothing_is_created(site, mistake, complaint):
    site.run("watch", "--drain")
    site.configure(**mistake)
    before = files_under(site.folder)
    assert complaint in site.run("status", "--check", status=1).stdout
    for command in READERS:
        done = site.run(*command)
        assert complaint in done.stdout + done.stderr
    for command in (["gaps"], ["gaps", "--fill"], ["retry"], ["replay", "--cancel", "r"], ["replay", "--made-with=a"]):
        assert complaint in site.run(*command, status=2).stderr
    assert files_under(site.folder) == before


@pytest.mark.parametrize("site", ["kafka"], indirect=True)
def test_with_kafka_the_watcher_may_run_on_another_machine(site):
    site.configure(state=None)
    assert problems(site)[0] == "no watcher is running"
    with site.bus() as bus:
        bus.publish([Outgoing(Topic.DONE, summary(T).encode())])
    assert problems(site) == []
    site.configure(state="incoming")
    (problem,) = problems(site)
    assert "holds no records" in problem and not any(site.inbox.iterdir())


def test_a_renamed_group_does_every_notice_on_the_bus_again(site, granule):
    site.drop(granule)
    site.run("run", "--drain")
    site.configure(group="renamed")
    site.run("run", "--drain")
    first, second = site.summaries()
    assert first.id == second.id and len(site.granules()) == 1


def test_reading_adds_no_file_to_the_state_of_an_earlier_release(site):
    shutil.copytree(Path(__file__).parents[2] / "stored" / "v1" / "state", site.config.state)
    before = files_under(site.folder)
    for command in (*READERS, ["gaps"]):
        assert site.run(*command).stdout
    assert files_under(site.folder) == before


@pytest.mark.parametrize("kept_in", ["register", "bus"])
def test_the_newest_live_scan_is_restored_and_one_from_the_future_is_not(site, kept_in):
    summaries = [
        summary(T + HOUR),
        summary(T),
        summary(T + 9 * HOUR, replay_run="r"),
        summary(T + 2 * HOUR, granule="a.h5", last_scan_time=2_400_000_000_000),
    ]
    if kept_in == "register":
        record(site.config.state, *summaries)
    else:
        with site.bus() as bus:
            bus.publish([Outgoing(Topic.DONE, each.encode()) for each in summaries])
    metrics = WorkerMetrics(registry := CollectorRegistry())
    restore_newest_scan(site.config, metrics)
    metrics.show_live_scan(2_400_000_000_000)
    assert registry.get_sample_value("kustream_newest_scan_timestamp_seconds") == T + HOUR + 1799.3


def test_a_restarted_service_knows_its_history_and_outlasts_a_hangup(site, granule):
    record(site.config.state, summary(T), summary(T + HOUR))
    service = site.start("run").ready()
    assert service.metric("newest_scan_timestamp_seconds") == T + HOUR + 1799.3
    wait_until(lambda: (service.metric("gaps"), service.metric("gap_seconds")) == (1, 1800.7))
    for number in (signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
        os.kill(service.process.pid, number)
        wait_until(lambda: f"{number.name} is ignored" in service.log)  # noqa: B023
    site.drop(granule)
    assert wait_until(site.summaries) and service.stop() == 0 and "SIGTERM: stopping" in service.log
