"""Push synthetic granules through while services and the broker are killed. `make soak` runs it for longer."""

import os
import random
import statistics
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, suppress

import psutil
import pytest

import kustream
from kustream.formats.product import encode_product, product_name
from kustream.formats.synthetic.synthetic import Scene, write_synthetic
from kustream.stream.bus.bus import Topic
from kustream.stream.bus.messages import Batch
from kustream.stream.tail import unique_profiles
from tests.support import faulty
from tests.support.brokers import ApacheKafka, wait_until
from tests.support.site import Site

GRANULES = int(os.environ.get("KUSTREAM_SOAK_GRANULES", "200"))
SEED = int(os.environ.get("KUSTREAM_SOAK_SEED", "1"))

pytestmark = pytest.mark.faults


@pytest.fixture(scope="module")
def feed(library, tmp_path_factory):
    """Each granule with the profiles and the product of an undisturbed run."""
    folder, opened = tmp_path_factory.mktemp("feed"), kustream.open_library(library)
    paths = (write_synthetic(folder, Scene(100 + number, scans=15, land_share=1)) for number in range(GRANULES))
    products = ((path, kustream.correct(path, opened)) for path in paths)
    return {path: (product["profile_key"].tolist(), encode_product(product)) for path, product in products}


class Victim:
    """A service that dies between its steps by seeded chance, is also killed from outside, and is started again."""

    def __init__(self, site, role, dice, faults):
        self.site, self.role, self.dice, self.faults = site, role, dice, faults
        self.running, self.deaths = None, -1

    def tend(self, *, kill):
        if kill and self.running:
            self.running.kill()
        if not self.running or self.running.process.poll() is not None:
            assert not self.running or self.running.process.returncode == -9, self.running.log
            program = faulty.command(*self.faults, f"sudden-death={self.dice.randrange(10**6)}")
            self.running, self.deaths = self.site.start(self.role, program=program), self.deaths + 1


def usage(running):
    """Anonymous memory in MiB, and descriptors, of a service and its children."""
    parent = psutil.Process(running.process.pid)
    family = [parent, *parent.children()]
    return sum(p.memory_info().rss - p.memory_info().shared for p in family) / 2**20, sum(p.num_fds() for p in family)


def disturb(site, paths, broker=None, faults=()):
    """Feed the inbox. One worker is spared, and the watcher in the last third, so that their growth can be measured."""
    dice, samples = random.Random(SEED), defaultdict(list)
    steady = {"worker": site.start("work", program=faulty.command(*faults)).ready()}
    victims = {role: Victim(site, role, dice, faults) for role in ("watch", "work")}
    deaths = Counter()
    for number, path in enumerate(paths):
        if number == len(paths) * 2 // 3:
            last = victims.pop("watch")
            last.running.kill()
            deaths["watch"], steady["watcher"] = last.deaths + 1, site.start("watch").ready()
        if broker and number % 300 == 80:
            broker.server.kill()
            deaths["broker"] += 1
            site.drop(path)
            wait_until(lambda: steady["worker"].get("/readyz")[0] == 503, timeout=90)
            assert steady["worker"].get("/healthz")[0] == 200
            broker.restart()
        site.drop(path)
        for victim in victims.values():
            victim.tend(kill=dice.random() < 0.012)
        time.sleep(dice.uniform(0.1, 0.4))
        for name, running in steady.items():
            with suppress(psutil.NoSuchProcess):
                if running.process.poll() is None and (name == "watcher" or running.metric("granules_total") >= 10):
                    samples[name].append(usage(running))
        if number % 20 == 19:  # Do not run so far ahead that the faults miss the work.
            wait_until(lambda: site.backlog() < 20 or victims["work"].tend(kill=False), timeout=120, step=0.5)
    victims["work"].running.kill()
    deaths["work"] = victims["work"].deaths + 1
    assert steady["watcher"].stop() == 0
    site.run("run", "--drain")
    assert steady["worker"].stop() == 0
    return deaths, samples


def audit(site, feed):
    """Profiles lost, profiles repeated after the reader, and profiles repeated on the bus."""
    records = site.records(Topic.CORRECTED) + site.records(Topic.FALLBACK)
    read = Counter(key for _, columns in unique_profiles(records) for key in columns["profile_key"].tolist())
    expected = Counter(key for keys, _ in feed.values() for key in keys)
    raw = sum(Batch.decode(record.value).count for record in records)
    return (expected - read).total(), (read - expected).total(), raw - read.total()


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("bus", ["embedded", "apache kafka"])
def test_nothing_is_lost_or_repeated(bus, feed, library, tmp_path):
    with ExitStack() as stack:
        broker = stack.enter_context(ApacheKafka(tmp_path / "broker")) if bus != "embedded" else None
        site = stack.enter_context(closing(Site(tmp_path / "site", library, broker and broker.section)))
        deaths, samples = disturb(site, list(feed), broker)
        lost, repeated, dropped = audit(site, feed)
        profiles = sum(len(keys) for keys, _ in feed.values())
        print(f"\n{bus}: {len(feed)} granules, {profiles} profiles, kills {dict(deaths)}")
        print(f"lost {lost}, repeated {repeated}; the reader dropped {dropped} repeats")
        assert (lost, repeated, site.letters()) == (0, 0, [])
        assert len(site.tail("done")) == len(feed) and min(deaths["watch"], deaths["work"]) >= 3
    products = {path.name: path.read_bytes() for path in site.products.glob("[!.]*")}
    assert products == {product_name(path.name): content for path, (_, content) in feed.items()}
    for name, series in samples.items():
        third = len(series) // 3
        early, late = (
            [statistics.median(v) for v in zip(*part, strict=True)] for part in (series[:third], series[-third:])
        )
        print(f"{name}: {early[0]:.1f} -> {late[0]:.1f} MiB, {early[1]:.0f} -> {late[1]:.0f} descriptors")
        assert late[0] < 1.1 * early[0] and late[1] <= early[1] + 3
    assert samples.keys() == {"watcher", "worker"}


def test_the_run_fails_when_the_commit_comes_before_the_send(feed, site):
    feed = dict(list(feed.items())[:200])
    disturb(site, list(feed), faults=["commit-first"])
    lost, _, _ = audit(site, feed)
    print(f"\nwith the commit before the send: lost {lost}")
    assert lost > 0
