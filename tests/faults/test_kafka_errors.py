"""The error codes of a current Kafka, given to the real client by testbed/relay.py."""

import json
import os
import re
import time
from contextlib import closing

import pytest
from kafka import errors

from kustream.core.errors import Outage
from kustream.stream.bus.bus import NOTICE_TOPICS, Denied, Outgoing, TooLarge, Topic
from kustream.stream.bus.connect import open_bus
from kustream.stream.bus.messages import Batch
from testbed.brokers import wait_until
from testbed.relay import Relay
from testbed.site import Site

pytestmark = [pytest.mark.faults, pytest.mark.broker]

THIRTY_DAYS_MS = 30 * 86_400_000


@pytest.fixture
def relay(kafka):
    with closing(Relay(kafka)) as made:
        yield made


@pytest.fixture
def site(relay, library, tmp_path):
    with closing(Site(tmp_path / "site", library, relay.section, fresh=False)) as made:
        yield made


def name(site, topic):
    return f"{site.config.topic_prefix}.{topic}"


def with_client(site, **options):
    site.configure(kafka=site.settings["kafka"] | {"client": options})


def states(site):
    return [row["state"] for row in site.granules()]


def test_an_idempotent_producer_splits_and_delivers(relay, site, granule, product):
    for topic in (Topic.CORRECTED, Topic.FALLBACK):
        relay.limit_size(name(site, topic), 100_000)
    site.drop(granule)
    log = site.run("run", "--drain").stderr
    batches = {
        batch.id: batch
        for topic in (Topic.CORRECTED, Topic.FALLBACK)
        for batch in (Batch.decode(record.value) for record in site.records(topic))
    }
    assert sum(batch.count for batch in batches.values()) == len(product)
    assert sorted(batches) == sorted(site.summaries()[0].batches) and 4 < len(batches) < 20
    assert set(re.findall(r"refuses a message of .* bytes for (\S+):", log)) == {name(site, "corrected")}


def test_only_the_message_that_is_too_large_is_blamed(relay, site):
    relay.limit_size(name(site, "corrected"), 1000)
    large = Outgoing(Topic.CORRECTED, os.urandom(2000), "job")
    small = [Outgoing(topic, b"small", "job") for topic in (Topic.CORRECTED, Topic.FALLBACK)]
    with site.bus() as bus:
        for _ in range(2):
            with pytest.raises(TooLarge, match=f"2,000 bytes for {name(site, 'corrected')}") as refusal:
                bus.publish([large, *small])
            assert refusal.value.rejected == [large]
        assert all({record.value for record in bus.read(message.topic)} == {b"small"} for message in small)


def test_a_group_that_never_ran_has_no_worker(relay, site, granule):
    site.drop(granule)
    site.run("watch", "--drain")
    relay.errors["DescribeGroups"] = [errors.CoordinatorLoadInProgressError]
    assert "no worker is running" in site.run("status", "--check", status=1).stdout
    relay.errors["DescribeGroups"] = [errors.GroupAuthorizationFailedError]
    assert f"group {site.config.group}: this needs the right Describe" in site.run("status", "--check", status=1).stdout


def test_notices_that_expired_unread_are_lost_and_not_done(relay, site, granules):
    site.configure(state="elsewhere")
    site.run("replay", *granules[:2])
    site.configure(state="state", inbox=None, roots=[str(granules[0].parent)])
    site.run("retry")  # The register takes the notices in, as the watcher's would.
    relay.expire(name(site, "replay"))
    with site.bus() as bus:  # An idle worker commits past what has expired.
        bus.commit(Topic.REPLAY, site.config.group, bus.lag(Topic.REPLAY, site.config.group).committed)
    status = site.run("status").stdout
    assert "0 of 2 done, 0 failed, 2 lost; incomplete" in status and "2 lost granules" in status
    for state in ("elsewhere", "state"):  # The sender has the notices, but no watcher to send them again.
        site.configure(state=state)
        assert len(site.granules("--state", "lost")) == 2
    site.run("replay", *granules[:2])
    site.run("work", "--drain")
    assert states(site) == ["done", "done"] and "lost granule" not in site.run("status").stdout


def test_a_lost_live_granule_is_sent_again_if_it_is_still_there(relay, site, granule):
    site.drop(granule)
    site.run("watch", "--drain")
    for file in site.config.state.glob("granules.*"):
        file.unlink()  # The new register has the job from the bus, but not the notice to send again.
    site.run("retry")
    relay.expire(name(site, "granules"))
    assert states(site) == ["lost"]
    site.run("run", "--drain")
    assert states(site) == ["done"] and len(list(site.products.glob("*.nc"))) == 1


def test_a_denial_is_not_read_as_an_empty_topic(relay, site, granule):
    run = site.run("replay", granule).stdout.split()[1].rstrip(":")
    site.run("replay", "--cancel", run)
    (site.inbox / "bad.h5").write_text("<html>")
    site.run("run", "--drain", status=1)
    site.run("retry", "--dismiss")
    site.configure(state="another-machine")
    relay.deny(topic=name(site, "control"), rights=["Read"])
    named = f"the topic {name(site, 'control')}: this needs the right Read"
    listed = site.run("granules", "--json")
    assert named in listed.stderr and named in site.run("status", "--check", status=1).stdout
    assert sorted(json.loads(line)["state"] for line in listed.stdout.splitlines()) == ["failed", "queued"]


def test_a_replay_that_may_not_be_read_is_not_said_to_be_missing(relay, site, granule):
    run = site.run("replay", granule).stdout.split()[1].rstrip(":")
    site.configure(state="another-machine")
    relay.deny(topic=name(site, "replay"), rights=["Read"])
    error = site.run("replay", "--cancel", run, status=1).stderr.splitlines()[-1]
    assert f"the topic {name(site, 'replay')}: this needs the right Read" in error


def test_a_missing_topic_that_may_not_be_created_is_called_that(relay, site):
    for topic in Topic:
        relay.deny(topic=name(site, topic), rights=["Create"])
    with site.bus() as bus, pytest.raises(Denied, match=r"granules does not exist, and may not be created.*Create"):
        bus.publish([Outgoing(Topic.GRANULES, b"notice")])
    for command in (["status", "--check"], ["granules"], ["tail", "done", "--drain"]):
        done = site.run(*command, status=int("--check" in command))
        assert re.search(r"\.done.* do(es)? not exist, and may not be created", done.stdout + done.stderr)


def test_the_brokers_reason_for_not_creating_a_topic_is_given(relay, site):
    relay.errors["CreateTopics"] = [errors.PolicyViolationError] * 20
    with site.bus() as bus, pytest.raises(Outage, match=r"PolicyViolation.*granules does not exist.*Refused\."):
        bus.publish([Outgoing(Topic.GRANULES, b"notice")])


def test_a_denied_check_of_the_topics_is_logged(relay, site):
    relay.deny(topic=name(site, "granules"), rights=["DescribeConfigs"])
    log = site.run("watch", "--drain").stderr
    assert re.search(r"WARNING.*retention and compaction.*\.granules: this needs the right DescribeConfigs", log)


def test_a_refused_login_is_reported_though_the_last_attempt_timed_out(kafka, site):
    login = {"security_protocol": "SASL_PLAINTEXT", "sasl_mechanism": "SCRAM-SHA-512", "sasl_plain_username": "ku"}
    with closing(Relay(kafka, password="open-sesame")) as relay:
        site.configure(kafka=relay.section)
        with_client(site, **login, sasl_plain_password="open-sesame")
        with site.bus() as bus:
            bus.publish([Outgoing(Topic.DONE, b"summary")])
            assert [record.value for record in bus.read(Topic.DONE)] == [b"summary"]
        with_client(site, **login, sasl_plain_password="open-barley", bootstrap_timeout_ms=2000)
        relay.hangs_after_logins = relay.logins + 1
        error = site.run("status", status=1).stderr
        assert relay.logins > relay.hangs_after_logins
    assert "invalid credentials" in error and "the login failed" in error and "barley" not in error


def test_a_deleted_topic_comes_back_with_our_settings_and_a_warning(relay, site, granules):
    service = site.start("run").ready()
    site.drop(granules[0])
    wait_until(lambda: service.metric("granules_total") == 1)
    relay.delete_topic(name(site, "granules"))
    site.drop(granules[1])
    wait_until(lambda: name(site, "granules") in relay.topic_names(), step=0.3)
    assert relay.describe_topic(name(site, "granules")) == (6, THIRTY_DAYS_MS)
    wait_until(lambda: f"the topic {name(site, 'granules')} was deleted" in service.log)
    wait_until(lambda: service.metric("granules_total") >= 2, step=0.3)


@pytest.mark.parametrize("absent_seconds", [0, 1.5])
def test_a_worker_reads_a_topic_that_was_created_again_from_its_start(relay, site, absent_seconds):
    """Its old position may lie within the new topic, so that the broker does not call it out of range."""
    with_client(site, metadata_max_age_ms=500, session_timeout_ms=6000)
    relay.create_topic(name(site, "granules"), 1)
    with site.bus() as bus, closing(bus.subscribe(NOTICE_TOPICS, site.config.group)) as worker:
        for value in (b"before", b"after"):
            with site.bus() as watcher:
                watcher.publish([Outgoing(Topic.GRANULES, value)])
            wait_until(lambda: bus.backlog(Topic.GRANULES, site.config.group) == 1, timeout=10, step=0.3)
            record = wait_until(lambda: worker.poll(0.2, NOTICE_TOPICS), timeout=20)
            assert record.value == value and worker.commit(record)
            assert bus.backlog(Topic.GRANULES, site.config.group) == 0
            if value == b"before":
                relay.delete_topic(name(site, "granules"))
                relay.join_seconds, back_at = 0.1, time.monotonic() + absent_seconds
                while time.monotonic() < back_at:
                    assert worker.poll(0.05, NOTICE_TOPICS) is None
                    time.sleep(0.2)  # The join that the deletion causes ends between two polls.
                relay.create_topic(name(site, "granules"), 1)


def test_a_worker_that_polls_only_briefly_joins_and_takes_up_added_partitions(relay, site):
    """Each of its joins ends between two polls, as when it is busy with a granule."""
    with_client(site, metadata_max_age_ms=500, session_timeout_ms=6000)
    relay.create_topic(name(site, "granules"), 1, room_for=2)
    relay.join_seconds = 0.1
    with site.bus() as bus, closing(bus.subscribe(NOTICE_TOPICS, site.config.group)) as worker:
        for partitions in (1, 2):
            relay.add_partitions(name(site, "granules"), partitions)
            with site.bus() as watcher:
                watcher.publish([Outgoing(Topic.GRANULES, b"notice")] * partitions)
            for _ in range(partitions):
                assert worker.commit(wait_until(lambda: worker.poll(0.05, NOTICE_TOPICS), timeout=20, step=0.3))
        assert bus.backlog(Topic.GRANULES, site.config.group) == 0


def test_a_topic_that_another_program_brings_back_is_warned_of(relay, site, caplog):
    with site.bus() as bus:
        bus.problem([Topic.GRANULES])
        relay.delete_topic(name(site, "granules"))
        relay.create_topic(name(site, "granules"), 1)
        wait_until(lambda: bus.problem([Topic.GRANULES]) or "was deleted" in caplog.text, timeout=10, step=0.3)
    assert "has one partition" in caplog.text


def test_expired_summaries_hide_neither_the_last_granule_nor_the_gaps(relay, site, granules):
    for granule in granules[:2]:
        site.drop(granule)
    site.run("run", "--drain")
    before = json.loads(site.run("status", "--json").stdout)["last_granule"]
    relay.expire(name(site, "done"))
    after = json.loads(site.run("status", "--json").stdout)["last_granule"]
    assert after and after.keys() == before.keys() and after["granule"] == before["granule"]
    site.configure(state="new")
    assert states(site) == ["done", "done"] and "23:59:1" in site.run("gaps").stdout  # By their products.
    relay.expire(name(site, "granules"))
    assert site.run("gaps").stdout.startswith("no scan times are on record")


def test_a_topic_in_trouble_is_not_read_as_empty(relay, site):
    with site.bus() as bus:
        bus.publish([Outgoing(Topic.CONTROL, b"decision")])
    with closing(open_bus(site.config, create=False)) as reader:
        relay.errors["Metadata"] = [errors.KafkaStorageError] * 1000
        with pytest.raises(Outage, match=r"KafkaStorageError.*\.control"):
            list(reader.read(Topic.CONTROL))
        relay.errors["Metadata"] = [errors.LeaderNotAvailableError] * 1000
        assert reader.missing([Topic.CONTROL]) == []


def test_the_cause_of_a_delivery_that_timed_out_is_named(relay, site):
    with_client(site, delivery_timeout_ms=1500)
    relay.errors["Produce"] = [errors.NotEnoughReplicasError] * 1000
    with site.bus() as bus, pytest.raises(Outage, match=r"min\.insync\.replicas"):
        bus.publish([Outgoing(Topic.DONE, b"summary")])


def test_a_denied_write_names_the_right(relay, site):
    relay.deny(topic=name(site, "done"), rights=["Write"])
    with site.bus() as bus, pytest.raises(Denied, match=r"\.done: this needs the right Write"):
        bus.publish([Outgoing(Topic.DONE, b"summary")])


def test_a_broker_that_takes_little_metadata_still_takes_commits_out_of_order(relay, site):
    relay.most_commit_metadata = 0
    with site.bus() as bus, closing(bus.subscribe(NOTICE_TOPICS, site.config.group)) as worker:
        bus.publish([Outgoing(Topic.GRANULES, value, "key") for value in (b"old", b"new")])
        wait_until(lambda: worker.poll(0.2, NOTICE_TOPICS) and len(worker.waiting(Topic.GRANULES)) == 2)
        assert all(worker.commit(record) for record in reversed(worker.waiting(Topic.GRANULES)))
        assert bus.backlog(Topic.GRANULES, site.config.group) == 0
