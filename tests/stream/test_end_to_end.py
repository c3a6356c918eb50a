"""The real Brisbane granule, from the inbox to the topics."""

import json
import subprocess
import sys

import numpy as np
import pytest

import kustream
from kustream.core.fields import FIELDS
from testbed.brokers import wait_until
from testbed.site import kustream as run

PLAIN_CONSUMER = """
import json, sys
import msgpack, numpy as np
from kafka import KafkaConsumer, TopicPartition

servers, prefix, version = json.loads(sys.argv[1])
version = version and tuple(version)
consumer = KafkaConsumer(bootstrap_servers=servers, auto_offset_reset="earliest", api_version=version)
topics = prefix + ".corrected", prefix + ".fallback"
parts = [TopicPartition(t, p) for t in topics for p in consumer.partitions_for_topic(t)]
consumer.assign(parts)
ends = consumer.end_offsets(parts)
while any(consumer.position(part) < ends[part] for part in parts):
    for part, records in consumer.poll(1000).items():
        for record in records:
            batch = msgpack.unpackb(record.value)
            columns = {n: np.frombuffer(c["data"], c["dtype"]).reshape(c["shape"]) for n, c in batch["columns"].items()}
            for row in range(batch["count"]):
                values = {name: column[row].tolist() for name, column in columns.items()}
                print(json.dumps({"topic": part.topic.split(".")[1]} | values))
assert "kustream" not in sys.modules
"""


@pytest.fixture
def written(site, brisbane, brisbane_library, tmp_path):
    """What `correct` writes."""
    site.configure(library=str(brisbane_library))
    run("correct", brisbane, "--library", brisbane_library, "--out", tmp_path / "direct")
    return next((tmp_path / "direct").iterdir())


def assert_rows_equal(rows, written, site):
    product = kustream.read_product(written)
    rows.sort(key=lambda row: row["profile_key"])
    assert len(rows) == 443
    assert [row["topic"] == "corrected" for row in rows] == (product["match_flag"] > 0).tolist()
    for name in FIELDS.keys() - {"time"}:
        np.testing.assert_array_equal(np.array([row[name] for row in rows], float), product[name], err_msg=name)
    assert (site.products / written.name).read_bytes() == written.read_bytes()


def test_run_on_the_embedded_bus(site, brisbane, written):
    site.fresh = True
    service = site.start("run").ready()
    site.drop(brisbane)
    wait_until(lambda: service.metric("granules_total", status="ok") == 1)
    assert service.metric("profiles_total") == 443 and service.stop() == 0
    assert_rows_equal(
        [row | {"topic": topic} for topic in ("corrected", "fallback") for row in site.tail(topic)], written, site
    )
    (summary,) = site.tail("done")
    assert (summary["profiles"], summary["product"], summary["synthetic"]) == (443, written.name, False)


@pytest.mark.parametrize("site", ["kafka", "apache"], indirect=True)
def test_a_watcher_and_two_workers_on_kafka(site, brisbane, written):
    site.fresh = "api_version" not in site.config.kafka.client  # Once is enough, on today's protocol.
    services = [site.start(role) for role in ("watch", "work", "work")]
    for service in services:
        service.ready()
    site.drop(brisbane)
    wait_until(lambda: sum(worker.metric("profiles_total") for worker in services[1:]) == 443)
    assert [service.stop() for service in services] == [0, 0, 0]
    kafka = site.config.kafka
    where = json.dumps([kafka.bootstrap_servers, site.config.topic_prefix, kafka.client.get("api_version")])
    output = subprocess.check_output([sys.executable, "-c", PLAIN_CONSUMER, where], timeout=60)
    assert_rows_equal([json.loads(line) for line in output.splitlines()], written, site)


def test_the_papers_tier_alone_sends_all_to_the_fallback(site, brisbane, brisbane_library):
    site.configure(library=str(brisbane_library), matching={"tiers": "envelope"})
    site.drop(brisbane)
    site.run("run", "--drain")
    assert (len(site.tail("corrected")), len(site.tail("fallback"))) == (0, 443)


@pytest.mark.parametrize("site", ["embedded", "kafka"], indirect=True)
def test_tail_follows_from_the_end(site, granules):
    site.drop(granules[0])
    site.run("run", "--drain")
    tail, service = site.start("tail", "done"), site.start("run").ready()
    for count, granule in enumerate(granules[1:], 1):
        site.drop(granule)
        wait_until(lambda: service.metric("granules_total") == count)  # noqa: B023
    wait_until(lambda: granules[-1].name in tail.log)
    assert granules[0].name not in tail.log


def test_the_configured_constraint_reaches_the_messages(site, granule):
    site.configure(matching={"constraint": "matched"})
    site.drop(granule)
    site.run("run", "--drain")
    row = max(site.tail("corrected"), key=lambda row: abs(row["pia_best"] - row["pia"]))
    assert row["ze"][row["bin_surface"]] - row["zm"][row["bin_surface"]] == pytest.approx(row["pia"], abs=1e-4)
    assert abs(row["pia_best"] - row["pia"]) > 0.1 and site.tail("done")[0]["constraint"] == "matched"
