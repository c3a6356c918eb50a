"""One contract for both buses."""

import gc
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psutil
import pytest
from kafka import KafkaAdminClient, KafkaProducer

from kustream.core.errors import Outage
from kustream.stream.bus.bus import MAX_MESSAGE_BYTES, NOTICE_TOPICS, Outgoing, Topic, gunzip, gzip
from kustream.stream.bus.connect import open_bus
from kustream.stream.bus.messages import Notice
from kustream.stream.worker.results import Results
from testbed.brokers import Tansu, wait_until
from testbed.relay import Relay

every_bus = pytest.mark.parametrize("site", ["embedded", "kafka", "apache"], indirect=True)


@pytest.fixture
def bus(site):
    with site.bus() as opened:
        yield opened


def send(bus, topic, *values, key=None):
    bus.publish([Outgoing(topic, value, key) for value in values])


def numbers(count):
    return [b"%d" % number for number in range(count)]


def take(subscription, topics=NOTICE_TOPICS):
    return wait_until(lambda: subscription.poll(0.5, topics))


@every_bus
def test_keyed_messages_come_back_whole_and_in_order(bus):
    values = [bytes(MAX_MESSAGE_BYTES), *numbers(30)]
    send(bus, Topic.CORRECTED, *values, key="job")
    assert [record.value for record in bus.read(Topic.CORRECTED)] == values
    assert [record.value for record in bus.read(Topic.CORRECTED, last=2)] == values[-2:]
    assert list(bus.read(Topic.CORRECTED, last=0)) == list(bus.read(Topic.FALLBACK)) == []


@every_bus
def test_a_group_resumes_after_its_last_commit_and_groups_are_apart(bus, site):
    group = site.config.group
    send(bus, Topic.GRANULES, *numbers(3), key="ordered")
    with closing(bus.subscribe(NOTICE_TOPICS, group)) as first:
        assert first.commit(take(first))
        assert take(first).value == take(first).value == b"1"
    assert (bus.backlog(Topic.GRANULES, group), bus.backlog(Topic.GRANULES, group + "2")) == (2, 3)
    with closing(bus.subscribe(NOTICE_TOPICS, group)) as second:
        for expected in (b"1", b"2"):
            record = take(second)
            assert record.value == expected and second.commit(record)
        assert second.poll(0.3, NOTICE_TOPICS) is None
    assert bus.backlog(Topic.GRANULES, group) == 0


@pytest.fixture
def bus_with_commit_metadata(site):
    """Tansu does not keep it, so the relay does."""
    with ExitStack() as stack:
        if site.config.kafka and "api_version" not in site.config.kafka.client:
            site.configure(kafka=stack.enter_context(closing(Relay(site.settings["kafka"]))).section)
        yield stack.enter_context(site.bus())


@every_bus
def test_a_record_that_is_committed_ahead_of_others_is_not_offered_again(bus_with_commit_metadata, site):
    bus = bus_with_commit_metadata

    def waiting(subscription, count):
        return wait_until(lambda: len(records := subscription.waiting(Topic.GRANULES)) == count and records)

    send(bus, Topic.GRANULES, *numbers(2), key="ordered")
    with closing(bus.subscribe(NOTICE_TOPICS, site.config.group)) as first:
        assert take(first).value == b"0"
        send(bus, Topic.GRANULES, b"newest", key="ordered")
        newest = waiting(first, 3)[-1]
        assert newest.value == b"newest" and first.claim(newest) and first.commit(newest) and not first.claim(newest)
    with closing(bus.subscribe(NOTICE_TOPICS, site.config.group)) as second:
        assert take(second).value == b"0"
        assert [record.value for record in waiting(second, 2)] == numbers(2)
        assert second.commit(take(second)) and second.commit(take(second))
        assert second.poll(0.3, NOTICE_TOPICS) is None
    assert bus.backlog(Topic.GRANULES, site.config.group) == 0


def test_a_record_that_another_member_has_cannot_be_claimed(bus, site):
    send(bus, Topic.GRANULES, *numbers(2), key="ordered")
    with closing(bus.subscribe(NOTICE_TOPICS, "g")) as first, closing(bus.subscribe(NOTICE_TOPICS, "g")) as second:
        in_hand, (_, behind) = take(first), second.waiting(Topic.GRANULES)
        assert not second.claim(behind) and first.commit(in_hand) and second.claim(behind)


@every_bus
def test_a_live_notice_overtakes_thousands_of_replayed_ones(bus, site):
    send(bus, Topic.REPLAY, *numbers(3000))
    with closing(bus.subscribe(NOTICE_TOPICS, site.config.group)) as subscription:
        for _ in range(5):
            in_hand = take(subscription)
            assert in_hand.topic == Topic.REPLAY
            send(bus, Topic.GRANULES, b"live")
            time.sleep(0.3)  # The work on the replayed granule.
            subscription.commit(in_hand)
            if (record := take(subscription)).topic == Topic.REPLAY:
                time.sleep(0.3)
                subscription.commit(record)
                record = take(subscription)
            assert record.value == b"live" and subscription.commit(record)


@every_bus
def test_two_members_share_the_work_and_commit_each_record_once(bus, site):
    done, stop = [[], []], threading.Event()

    def member(own):
        with site.bus() as theirs, closing(theirs.subscribe(NOTICE_TOPICS, site.config.group)) as subscription:
            while not stop.is_set():
                if record := subscription.poll(0.2, NOTICE_TOPICS):
                    time.sleep(0.02)
                    if subscription.commit(record):
                        own.append(record.value)

    sent = []
    bus.problem(NOTICE_TOPICS)  # Makes the topics. A service would wait for that; these members do not.
    threads = [threading.Thread(target=member, args=[own]) for own in done]
    for thread in threads:
        thread.start()
    try:
        while not all(done) and len(sent) < 1200:
            sent += (batch := numbers(len(sent) + 12)[-12:])
            send(bus, Topic.GRANULES, *batch)
            time.sleep(0.3)
        wait_until(lambda: bus.backlog(Topic.GRANULES, site.config.group) == 0, step=0.3)
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert all(done) and sorted(done[0] + done[1]) == sorted(sent)


@pytest.mark.parametrize("site", ["embedded", "apache"], indirect=True)
def test_results_are_stored_in_under_a_third_of_their_size(site, bus, product, request):
    notice = Notice(id="job", uri="file:///g.h5", size=0, mtime_ns=0, arrived=0.0)
    messages = list(Results(product, notice).batches().values())
    bus.publish(messages)
    read = [record.value for topic in (Topic.CORRECTED, Topic.FALLBACK) for record in bus.read(topic)]
    bus.close()
    if site.config.kafka:
        files = request.getfixturevalue("apache_broker").folder.glob(f"*/{site.config.topic_prefix}.*/*.log")
    else:
        files = site.config.state.glob("bus.sqlite*")
    assert read == [message.value for message in messages]
    assert 0 < sum(file.stat().st_size for file in files) < sum(map(len, read)) / 3


@pytest.mark.parametrize("site", ["kafka"], indirect=True)
def test_results_travel_in_under_a_third_of_their_size(site, product):
    notice = Notice(id="job", uri="file:///g.h5", size=0, mtime_ns=0, arrived=0.0)
    messages = list(Results(product, notice).batches().values())
    with closing(Relay(site.settings["kafka"])) as relay:
        site.configure(kafka=relay.section)
        with site.bus() as bus:
            bus.publish(messages)
    assert 0 < relay.produced_bytes.total() < sum(len(message.value) for message in messages) / 3


@pytest.mark.parametrize("site", ["kafka", "apache"], indirect=True)
def test_a_slow_broker_is_not_sent_so_many_batches_that_the_client_spins(bus, monkeypatch):
    def counted(self, *arguments, send=KafkaProducer.send, **options):
        futures.append(send(self, *arguments, **options))
        waiting.append(sum(not future.is_done for future in futures))
        return futures[-1]

    futures, waiting, value = [], [], random.Random(0).randbytes(800_000)
    monkeypatch.setattr(KafkaProducer, "send", counted)
    send(bus, Topic.CORRECTED, *[value] * 16, key="job")
    assert max(waiting) <= KafkaProducer.DEFAULT_CONFIG["max_in_flight_requests_per_connection"]
    assert [future.succeeded() for future in futures] == [True] * 16


def test_damage_anywhere_in_a_packed_message_never_passes_for_other_content():
    value = b"".join(numbers(300))
    packed = gzip(value)
    damaged = [packed[:at] + bytes([packed[at] ^ 0x10]) + packed[at + 1 :] for at in range(len(packed))]
    assert gunzip(packed) == value
    assert [one for one in (*damaged, packed[:-1], packed[:20], b"") if gunzip(one) not in (one, value)] == []


def test_an_oversized_message_is_refused_before_it_is_sent():
    with pytest.raises(ValueError, match="past the limit"):
        Outgoing(Topic.DONE, bytes(MAX_MESSAGE_BYTES + 1))


@pytest.mark.parametrize("retention", [{"retention_hours": 1e-9}, {"retention_gb": 0.0003}])
def test_the_embedded_bus_expires_old_results_but_no_unfinished_work(site, retention):
    site.configure(embedded=retention)
    with site.bus() as bus:
        send(bus, Topic.GRANULES, b"notice")
        send(bus, Topic.FAILED, b"letter")
        for number in range(4):
            send(bus, Topic.CORRECTED, bytes([number]) + random.Random(number).randbytes(400_000), key="job")
        assert [record.value[0] for record in bus.read(Topic.CORRECTED)] == [3]
        assert bus.backlog(Topic.GRANULES, "any") == bus.backlog(Topic.FAILED, "any") == 1


def test_a_long_outage_leaks_no_descriptors(site, caplog):
    caplog.set_level("CRITICAL", "kafka")  # Captured records would keep the sockets in them alive.
    with Tansu() as broker:
        site.configure(kafka=broker.section | {"client": {"bootstrap_timeout_ms": 50}})
    before = psutil.Process().num_fds()
    with site.bus() as bus:
        for _ in range(10):
            with pytest.raises(Outage, match="Unable to bootstrap"):
                send(bus, Topic.GRANULES, b"notice")
    gc.collect()
    assert psutil.Process().num_fds() <= before


@pytest.mark.parametrize("site", ["embedded", "kafka"], indirect=True)
def test_a_reader_creates_nothing_and_takes_up_a_bus_that_appears(site):
    def follow():
        with closing(open_bus(site.config, create=False)) as follower:
            return next(follower.read(Topic.DONE, follow=True)).value

    with closing(open_bus(site.config, create=False)) as reader, ThreadPoolExecutor(1) as pool:
        followed = pool.submit(follow)
        try:
            for topic in Topic:
                assert list(reader.read(topic)) == list(reader.read(topic, last=1)) == []
                assert reader.backlog(topic, "group") == 0
            assert not reader.has_members("group") and reader.problem(NOTICE_TOPICS) is None
            assert not site.config.state.exists() and not topics_of(site)
        finally:
            with site.bus() as bus:
                send(bus, Topic.DONE, b"summary")
        assert followed.result(30) == b"summary"
        assert [record.value for record in reader.read(Topic.DONE)] == [b"summary"]
        assert site.config.state.exists() or topics_of(site)


def topics_of(site):
    if not site.config.kafka:
        return []
    with closing(KafkaAdminClient(bootstrap_servers=list(site.config.kafka.bootstrap_servers))) as admin:
        return [name for name in admin.list_topics() if name.startswith(site.config.topic_prefix)]
