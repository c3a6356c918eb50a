"""Push synthetic granules through under every kind of fault. `make soak` runs it for longer."""

import os
import shutil
import statistics
import warnings
from collections import Counter
from contextlib import ExitStack, closing

import pytest

import kustream
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.products.storing import product_name
from kustream.stream.bus.bus import Topic
from kustream.stream.bus.messages import Batch
from kustream.stream.tail import unique_profiles
from testbed.brokers import ApacheKafka
from testbed.disks import can_mount, mounted
from testbed.granules import assert_same_variables
from testbed.site import Site
from testbed.soak import Soak

GRANULES = int(os.environ.get("KUSTREAM_SOAK_GRANULES", "60"))
SEED = int(os.environ.get("KUSTREAM_SOAK_SEED", "1"))

pytestmark = [pytest.mark.faults, pytest.mark.timeout(3600)]


@pytest.fixture(scope="module")
def feed(library, tmp_path_factory):
    """Each granule with the product of an undisturbed run."""
    folder, opened = tmp_path_factory.mktemp("feed"), kustream.open_library(library)
    paths = (write_synthetic(folder, Scene(100 + number, scans=15, land_share=1)) for number in range(GRANULES))
    return {path: kustream.correct(path, opened) for path in paths}


@pytest.fixture
def soak_on(nasa, library, granules, tmp_path, monkeypatch):
    monkeypatch.setenv("KUSTREAM_NETWORK_TIMEOUT", "1")
    with ExitStack() as stack:

        def soak_on(bus, injected=()):
            broker = stack.enter_context(ApacheKafka(tmp_path / "broker")) if bus != "embedded" else None
            disk = tmp_path / "disk"
            if can_mount() or os.environ.get("CI") == "true":
                stack.enter_context(mounted(disk, 4000))
            else:
                warnings.warn("this user may not mount a disk, so the full-disk fault is left out", stacklevel=1)
            own = shutil.copytree(library, tmp_path / "library")
            site = stack.enter_context(closing(Site(tmp_path / "site", own, broker and broker.section)))
            return Soak(site, nasa, SEED, disk=disk, extra=granules[0], broker=broker, injected=injected)

        yield soak_on


def audit(soak, feed):
    """Profiles lost, profiles repeated after the reader, and profiles repeated on the bus.

    A file that was replaced has a job for each of its contents, and the last is the one that counts.
    """
    last_jobs = {summary.granule: summary.job for summary in sorted(soak.site.summaries(), key=lambda s: s.finished)}
    records = [
        record
        for record in soak.site.records(Topic.CORRECTED) + soak.site.records(Topic.FALLBACK)
        if (batch := Batch.decode(record.value)).granule not in soak.replaced or batch.job == last_jobs[batch.granule]
    ]
    read = Counter(key for _, columns in unique_profiles(records) for key in columns["profile_key"].tolist())
    expected = Counter(key for product in feed.values() for key in product["profile_key"].tolist())
    raw = sum(Batch.decode(record.value).count for record in records)
    return (expected - read).total(), (read - expected).total(), raw - read.total()


def check_products(soak, feed, appended):
    """`granules` lists each once and agrees with its product, which equals an undisturbed run's."""
    rows, folder = soak.site.granules(), soak.site.config.products
    assert {row["state"] for row in rows if row["granule"] in soak.vanished} <= {"failed"}
    rows = [row for row in rows if row["granule"] not in soak.vanished]
    assert sorted((row["granule"], row["state"]) for row in rows) == sorted((path.name, "done") for path in feed)
    rows = {row["granule"]: row for row in rows}
    assert {row["product"] for row in rows.values()} - {None} == {path.name for path in folder.glob("[!.]*")}
    for path, expected in feed.items():
        if (row := rows[path.name])["product"] is None:
            assert product_name(path.name) in soak.pruned
            continue
        product = kustream.read_product(folder / row["product"])
        assert (len(product), product.attributes["library_id"]) == (row["profiles"], row["library_id"])
        is_first = row["library_id"] == expected.attributes["library_id"]
        assert_same_variables(product, expected if is_first else kustream.correct(path, appended))


@pytest.mark.parametrize("bus", ["embedded", "apache kafka"])
def test_nothing_is_lost_or_repeated(bus, soak_on, feed, library, tmp_path):
    soak = soak_on(bus)
    soak.run(list(feed))
    lost, repeated, dropped = audit(soak, feed)
    print(f"\n{bus}: {len(feed)} granules, {sum(map(len, feed.values()))} profiles, {soak.faults.total()} faults")
    print(f"{dict(soak.faults)}\nlost {lost}, repeated {repeated}; the reader dropped {dropped} repeats")
    assert (lost, repeated) == (0, 0) and min(soak.faults["killed watch"], soak.faults["killed work"]) >= 3
    assert {dead_letter.granule for dead_letter in soak.site.dead_letters()} <= soak.vanished | soak.replaced
    summaries = Counter(summary["granule"] for summary in soak.site.tail("done"))
    assert summaries.keys() == {path.name for path in feed}
    assert {granule for granule, count in summaries.items() if count > 1} <= soak.replaced
    assert len(+soak.faults) >= 13 + soak.can_fill_disk
    kustream.build_library(soak.extra, shutil.copytree(library, tmp_path / "appended"), append=True)
    check_products(soak, feed, kustream.open_library(tmp_path / "appended"))
    for name, series in soak.samples.items():
        third = len(series) // 3
        early, late = (
            [statistics.median(v) for v in zip(*part, strict=True)] for part in (series[:third], series[-third:])
        )
        print(f"{name}: {early[0]:.1f} -> {late[0]:.1f} MiB, {early[1]:.0f} -> {late[1]:.0f} descriptors")
        assert late[0] < 1.1 * early[0] and late[1] <= early[1] + 3
    assert soak.samples.keys() == {"watcher", "worker"}


def test_the_run_fails_when_the_commit_comes_before_the_send(soak_on, feed):
    feed, soak = dict(list(feed.items())[: max(24, GRANULES // 5)]), soak_on("embedded", ["commit-first"])
    soak.run(list(feed))
    lost, _, _ = audit(soak, feed)
    print(f"\nwith the commit before the send: lost {lost}")
    assert lost > 0
