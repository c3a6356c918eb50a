"""What real clusters do. Most tests run twice: on Apache Kafka 0.9, and on today's protocol behind testbed/relay.py."""

import json
from contextlib import closing, contextmanager

import pytest
from kafka import KafkaAdminClient

from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.stream.bus.bus import NOTICE_TOPICS, Outgoing, Topic
from kustream.stream.bus.kafka_topics import risks
from kustream.stream.bus.messages import Batch
from testbed.brokers import ApacheKafka, free_port, wait_until
from testbed.relay import Relay
from testbed.site import Site

pytestmark = [pytest.mark.faults, pytest.mark.broker]


@pytest.fixture(params=["kafka", "apache"])
def broker(request):
    if request.param == "apache":
        yield request.getfixturevalue("apache_broker")
    else:
        with closing(Relay(request.getfixturevalue("kafka"))) as relay:
            yield relay


@pytest.fixture
def site(broker, library, tmp_path):
    with closing(Site(tmp_path / "site", library, broker.section, fresh=False)) as made:
        yield made


def name(site, topic):
    return f"{site.config.topic_prefix}.{topic}"


def create(broker, site, topic, partitions=4, **options):
    broker.create_topic(name(site, topic), partitions, **options)


def test_with_one_of_two_brokers_down_the_healthy_partitions_work(library, granules, tmp_path):
    with (
        ApacheKafka(tmp_path / "broker") as cluster,
        closing(Site(tmp_path / "site", library, cluster.section, fresh=False)) as site,
    ):
        cluster.topics("--create", "--topic", "__consumer_offsets", "--replica-assignment", "0")
        second = cluster.add_broker(free_port())
        assert second.start()
        wait_until(
            lambda: (
                len(
                    KafkaAdminClient(
                        bootstrap_servers=f"127.0.0.1:{second.port}", api_version=(0, 9)
                    ).describe_cluster()["brokers"]
                )
                == 2
            )
        )
        services = [site.start(role).ready() for role in ("watch", "work")]
        site.drop(granules[0])
        wait_until(lambda: services[1].metric("granules_total") == 1)
        second.kill()
        assert "no leader for partition" in wait_until(
            lambda: "no leader" in (body := services[0].get("/readyz")[1]) and body
        )
        assert "no leader for partition" in site.run("status", status=1).stderr
        for granule in granules[1:]:
            site.drop(granule)
        wait_until(lambda: services[1].metric("granules_total") == 6, timeout=40)
        assert services[1].stop() == 0
        site.drop(granules[0], "late.h5").write_bytes(granules[0].read_bytes() + b"new")
        late = site.start("work")
        wait_until(lambda: late.metric("granules_total") == 1, timeout=40)


def test_a_cluster_with_only_the_topics_of_release_1_0_keeps_no_reader_waiting(kafka, library, granule, tmp_path):
    with closing(Relay(kafka)) as cluster, site_on(cluster.section, library, tmp_path) as site:
        cluster.deny(topic=name(site, "control"), rights=["Create"])
        site.run("replay", granule)
        assert "WARNING" not in site.run("work", "--drain").stderr
        (row,) = site.granules()
        assert row["state"] == "done" and name(site, "control") not in cluster.topic_names()
        with site.bus() as bus:
            assert list(bus.read_from(Topic.CONTROL, {})) == []
            create(cluster, site, Topic.CONTROL)
            bus.publish([Outgoing(Topic.CONTROL, b"decision")])
            assert [record.value for record in bus.read_from(Topic.CONTROL, {})] == [b"decision"]


def test_a_running_tail_reads_added_partitions(broker, site, granules):
    create(broker, site, "done", partitions=1, room_for=8)
    tail, service = site.start("tail", "done", "--from-start"), site.start("run").ready()
    site.drop(granules[0])
    wait_until(lambda: granules[0].name in tail.log)
    broker.add_partitions(name(site, "done"), 8)
    assert service.stop() == 0
    for granule in granules[1:]:
        site.drop(granule)
    site.run("run", "--drain")
    assert len({record.partition for record in site.records(Topic.DONE)}) > 1
    wait_until(lambda: all(granule.name in tail.log for granule in granules))


@pytest.mark.parametrize("fault", ["expired", "made anew"])
def test_lost_notices_are_noticed_and_published_again(broker, site, granules, fault):
    create(broker, site, "granules", partitions=1)
    site.drop(granules[0])
    assert "has one partition, so only one worker" in site.run("run", "--drain").stderr
    site.drop(granules[1])
    site.run("watch", "--drain")
    if fault == "expired":
        broker.expire(name(site, "granules"))
    else:
        broker.delete_topic(name(site, "granules"))
        create(broker, site, "granules", partitions=1)  # So the notice lands below the group's old offset.
    watcher = site.start("watch")
    wait_until(lambda: watcher.metric("republished_total") == 1)
    assert watcher.metric("lost_notices_total") == 1 and "notices are lost from the bus" in watcher.log
    watcher.kill()  # One turn must be enough, as it is all that `--drain` gives.
    site.run("work", "--drain")
    assert sorted(summary.granule for summary in site.summaries()) == [granule.name for granule in granules[:2]]


def test_the_old_offsets_of_a_topic_made_anew_hide_no_new_granule(broker, site, granules):
    create(broker, site, "granules", partitions=3)
    for granule in granules[:3]:
        site.drop(granule)
    site.run("run", "--drain")
    broker.delete_topic(name(site, "granules"))
    create(broker, site, "granules", partitions=3)
    site.drop(granules[3])
    log = site.run("watch", "--drain").stderr
    assert "published again" in log or isinstance(broker, Relay)  # Today's brokers delete the offsets with the topic.
    site.run("work", "--drain")
    assert sorted(summary.granule for summary in site.summaries()) == [granule.name for granule in granules[:4]]


def test_batches_are_split_to_the_brokers_limit_or_the_limit_is_named(broker, site, granules, product):
    create(broker, site, "corrected")
    broker.limit_size(name(site, "corrected"), 60_000)
    site.drop(granules[0])
    site.run("run", "--drain")
    # A batch that was on its way when another was refused is sent again, byte for byte.
    values = {record.value for topic in (Topic.CORRECTED, Topic.FALLBACK) for record in site.records(topic)}
    batches = list(map(Batch.decode, values))
    assert len(batches) > 4 and sum(batch.count for batch in batches) == len(product)
    assert sorted(batch.id for batch in batches) == sorted(site.summaries()[0].batches)
    broker.limit_size(name(site, "corrected"), 500)
    site.drop(write_synthetic(site.folder, Scene(11, scans=6, land_share=1)))
    assert "raise the topic's max.message.bytes" in site.run("run", "--drain", status=1).stderr
    assert site.backlog() == 1


def test_a_retried_letter_stays_retried_when_the_groups_offsets_expire(site, granule):
    (site.inbox / "g.h5").write_text("<html>")
    site.run("run", "--drain", status=1)
    assert site.run("retry").stdout.startswith("1 dead letter resent")
    site.configure(group="with-no-offsets", state="another-machine")
    assert json.loads(site.run("status", "--json").stdout)["failures"] == 0
    assert site.run("retry").stdout.startswith("0 dead letters resent")


def test_each_command_needs_only_its_own_rights_and_a_denial_is_named(broker, site, granule, product):
    site.drop(granule)
    site.run("run", "--drain")
    broker.deny(topic=name(site, "failed"), group=site.config.group)
    assert "not authorized for the topic" in site.run("tail", "failed", "--drain", status=1).stderr
    assert len(site.tail("corrected")) == (product["match_flag"] > 0).sum()
    site.drop(granule, "new.h5").write_bytes(granule.read_bytes() + b"new")
    assert "published" in site.run("watch", "--drain").stderr and len(site.notices()) == 2
    broker.allow(topic=name(site, "failed"))
    worker = site.start("work")
    wait_until(lambda: f"not authorized for the group {site.config.group}" in worker.get("/readyz")[1])


@contextmanager
def site_on(kafka, library, folder, **client):
    with closing(Site(folder, library, kafka | {"client": client}, fresh=False)) as made:
        yield made


def test_ordinary_client_options(kafka, library, granule, tmp_path):
    options = {"group_instance_id": "one", "request_timeout_ms": 60_000, "compression_type": "gzip", "linger_ms": 5}
    with site_on(kafka, library, tmp_path, **options) as site:
        site.drop(granule)
        site.run("run", "--drain")
        assert granule.name in site.run("status").stdout and len(site.tail("done")) == 1


def test_a_topic_that_someone_else_made_is_checked(kafka, library, tmp_path):
    with site_on(kafka, library, tmp_path) as site:
        configs = {"cleanup.policy": "compact", "retention.ms": "3600000"}
        with closing(KafkaAdminClient(bootstrap_servers=kafka["bootstrap_servers"])) as admin:
            admin.create_topics(
                {name(site, "granules"): {"num_partitions": 1, "replication_factor": 1, "configs": configs}}
            )
        log = site.run("watch", "--drain").stderr
    assert all(text in log for text in ("has one partition", "is compacted", "retention of only 1 hours"))


def test_sound_topics_get_no_warning():
    sound = {"cleanup.policy": "delete", "retention.ms": "604800000", "max.message.bytes": "1048588"}
    assert [
        risk for topic in Topic for settings in (sound, {"retention.ms": "-1"}) for risk in risks(topic, settings)
    ] == []


def test_a_trailing_transaction_marker_leaves_no_backlog(kafka, library, tmp_path, monkeypatch):
    """Neither test broker writes sound transactions, so a record that the client hides plays the marker."""
    from kafka import KafkaConsumer

    def without_markers(self, *arguments, poll=KafkaConsumer.poll, **options):
        fetched = {
            part: [r for r in records if r.value != b"marker"]
            for part, records in poll(self, *arguments, **options).items()
        }
        return {part: records for part, records in fetched.items() if records}

    monkeypatch.setattr(KafkaConsumer, "poll", without_markers)
    with site_on(kafka, library, tmp_path) as site, site.bus() as bus:
        bus.publish([Outgoing(Topic.GRANULES, value, "key") for value in (b"notice", b"marker")])
        with closing(bus.subscribe(NOTICE_TOPICS, site.config.group)) as subscription:
            assert subscription.commit(wait_until(lambda: subscription.poll(0.5, NOTICE_TOPICS)))
            wait_until(lambda: not subscription.poll(0.2, NOTICE_TOPICS) and site.backlog() == 0, timeout=20)
