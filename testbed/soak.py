"""Feed a running site while everything that can go wrong does, by seeded chance."""

import os
import random
import shutil
import subprocess
import time
from collections import Counter, defaultdict
from contextlib import suppress

import psutil

import kustream
from kustream.library_store.rollback import roll_back
from kustream.stream.operations.housekeeper import prune
from testbed import faulty
from testbed.brokers import wait_until
from testbed.granules import edited, with_hole

SOURCE_FAULTS = ("break", "stall", "being written", (500,), (429, b"", {"Retry-After": 1}), "reset")
LISTING_FAULTS = ((503,), (404,), (200, b""), (200, b"<html>Maintenance</html>"), "reset")


def _write_at(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


class Victim:
    """A service that dies between its steps by seeded chance, is also killed from outside, and is started again."""

    def __init__(self, soak, role):
        self.soak, self.role, self.running = soak, role, None

    def tend(self, *, kill=False):
        if kill and self.running:
            self.running.kill()
        if not self.running or self.running.process.poll() is not None:
            if self.running:
                assert self.running.process.returncode == -9, self.running.log
                self.soak.faults[f"killed {self.role}"] += 1
            death = f"sudden-death={self.soak.dice.randrange(10**6)}"
            self.soak.site.fresh = False  # Its memory is not measured, so it may start warm.
            self.running = self.soak.site.start(self.role, program=faulty.command(*self.soak.injected, death))
            self.soak.site.fresh = True


class Soak:
    """The first third of the granules comes from the mock feed, and the rest through the inbox.

    One worker is spared, and the watcher in the last third, so that their growth can be measured. `disk` holds the
    state and the products, and is filled now and then if it is a mount of its own. `extra` is a granule to append to
    the library and roll back again.
    """

    def __init__(self, site, nasa, seed, *, disk, extra, broker=None, injected=()):
        self.site, self.nasa, self.disk, self.extra, self.broker = site, nasa, disk, extra, broker
        self.can_fill_disk = disk.is_mount()
        self.dice, self.injected = random.Random(seed), ("impatient", *injected)
        self.faults, self.samples, self.pruned = Counter(), defaultdict(list), set()
        self.replaced, self.vanished = set(), set()
        """The names of the granules that had other content for a while, and of the files that never could be had."""
        self._repairs, self._is_appended = [], False
        """What is to be undone, each with the number of the granule before which that happens."""
        nasa.missing_file = "reset"

    def run(self, paths):
        site = self.site
        site.configure(
            state=str(self.disk / "state"), products=str(self.disk / "products"), retention={"products": {"days": 1}}
        )
        site.configure(inbox=None, source="pps://nrt", roots=["incoming", "pps://nrt"], watch={"poll_seconds": 0.3})
        steady = {"worker": site.start("work", program=faulty.command(*self.injected)).ready()}
        victims = {role: Victim(self, role) for role in ("watch", "work")}
        for number, path in enumerate(paths):
            if number == len(paths) // 3:
                victims["watch"].running.kill()
                self._repair(len(paths))
                self.faults["failed listing"] -= len(self.nasa.listing_faults)
                self.nasa.listing_faults.clear()
                site.run("watch", "--drain")
                site.configure(inbox="incoming", source=None)
            if number == len(paths) * 2 // 3:
                victims.pop("watch").running.kill()
                steady["watcher"] = site.start("watch").ready()
                self._warm_up(steady["watcher"], path)
            else:
                self._repair(number)
                (self._publish if site.config.source else self._deliver)(path, number)
            if self.broker and number % 300 == min(80, len(paths) // 2):
                self._kill_broker(steady["worker"])
            for chance, fault in ((0.03, self._fill_disk), (0.03, self._change_library), (0.05, self._prune)):
                if self.dice.random() < chance or number in (len(paths) // 4, len(paths) // 2 + 1):
                    fault()
            for victim in victims.values():
                victim.tend(kill=self.dice.random() < 0.012 or number in (4, 11, 17))
            time.sleep(self.dice.uniform(0.1, 0.4))
            self._sample(steady)
            # Do not run so far ahead that the faults miss the work. But only a later step ends an outage.
            if number % 20 == 19 and not self.nasa.outage:
                wait_until(lambda: site.backlog() < 20 or victims["work"].tend(), timeout=180, step=0.5)
        self._repair(len(paths) + 100)
        victims["work"].running.kill()
        assert steady["watcher"].stop() == 0
        for _ in range(2):  # The second time, the register knows which contents the workers really read.
            site.run("watch", "--drain")
            wait_until(lambda: site.backlog() == 0, timeout=180, step=0.5)
        assert steady["worker"].stop() == 0
        self.faults["failed transfer"] -= len(self.nasa.file_faults)

    def _publish(self, path, number):
        faults = [self.dice.choice(SOURCE_FAULTS)] if len(self.nasa.file_faults) < 3 else []
        self.nasa.file_faults += faults
        self.faults["failed transfer"] += len(faults)
        if self.dice.random() < 0.3 and not self.nasa.listing_faults:
            self.nasa.listing_faults.append(self.dice.choice(LISTING_FAULTS))
            self.faults["failed listing"] += 1
        self.nasa.feed = self.nasa.feed | {path.name: path.read_bytes()}
        if number % 7 == 2:
            self.nasa.broken[path.name] = self.dice.choice([(500,), (404,), (403,), "reset"])
            self._later(number, lambda: self.nasa.broken.pop(path.name))
            self.faults["file that fails for a while"] += 1
        if number % 19 == 5:
            self._list_a_file_that_vanishes(path.name.replace("V07A", "V07B"), number)
        if number % 37 == 8:
            self.nasa.outage = self.dice.choice([(503,), "reset"])
            self._later(number, lambda: setattr(self.nasa, "outage", None))
            self.faults["outage of the source"] += 1

    def _list_a_file_that_vanishes(self, name, number):
        def remove():
            self.nasa.feed = {other: content for other, content in self.nasa.feed.items() if other != name}

        self.nasa.broken[name], self.nasa.feed = "reset", self.nasa.feed | {name: b""}
        self._later(number, remove)
        self.vanished.add(name)
        self.faults["vanished file"] += 1

    def _replace_for_a_while(self, path, number):
        other = self.site.folder / f"other-{number}"
        if self.dice.random() < 0.5:
            other.write_text("<html>Please log in</html>")
        else:
            with edited(path, other) as swath:
                swath["SRT/pathAtten"][...] = swath["SRT/pathAtten"][()] + 1
        self.site.drop(path)
        self._later(number, lambda: self.site.drop(other, path.name))
        self._later(number + 12, lambda: self.site.drop(path))
        self.replaced.add(path.name)
        self.faults["replaced file"] += 1

    def _later(self, number, repair):
        self._repairs.append((number + self.dice.randrange(3, 12), repair))

    def _repair(self, number):
        for due in sorted((due for due in self._repairs if due[0] <= number), key=lambda due: due[0]):
            self._repairs.remove(due)
            due[1]()

    def _deliver(self, path, number):
        content, chance, folder = path.read_bytes(), self.dice.random(), self.site.inbox / str(number)
        if number % 13 == 0:
            self._replace_for_a_while(path, number)
        elif chance < 0.25:
            start = self.dice.randrange(len(content) // 2) // 4096 * 4096
            hole = with_hole(
                content, self.site.inbox / path.name, start, start + 40960, sparse=self.dice.random() < 0.5
            )
            self._later(number, lambda: _write_at(hole, start, content[start : start + 40960]))
            self.faults["download in segments"] += 1
        elif chance < 0.5:
            self.site.drop(path, f"{number}/{path.name}")
            time.sleep(self.dice.uniform(0.2, 0.5))
            folder.rename(f"{folder}-moved")
            self.faults["moved folder"] += 1
        else:
            self.site.drop(path)

    def _warm_up(self, watcher, path):
        """A watcher starts its child process at the first file with a hole. That is no growth."""
        content, process = path.read_bytes(), psutil.Process(watcher.process.pid)
        target = with_hole(content, self.site.inbox / path.name, 40960, 81920, sparse=False)
        wait_until(process.children)
        target.write_bytes(content)
        wait_until(lambda: [row for row in self.site.granules("--name", path.name) if row["state"] != "waiting"])
        self.faults["download in segments"] += 1

    def _kill_broker(self, worker):
        self.broker.server.kill()
        self.faults["killed broker"] += 1
        wait_until(lambda: "worker.bus" in worker.get("/readyz")[1], timeout=90)
        assert worker.get("/healthz")[0] == 200
        self.broker.restart()

    def _fill_disk(self):
        if not self.can_fill_disk:
            return

        def resize(size):
            return not subprocess.run(
                ["mount", "-o", f"remount,size={size}", self.disk], capture_output=True
            ).returncode

        size = shutil.disk_usage(self.disk).total
        wait_until(lambda: resize(max(4096, shutil.disk_usage(self.disk).used)))
        time.sleep(self.dice.uniform(0.5, 1.5))
        assert resize(size)
        self.faults["full disk"] += 1

    def _change_library(self):
        if self._is_appended:
            roll_back(self.site.config.library)
        else:
            kustream.build_library(self.extra, self.site.config.library, append=True)
        self.faults["rollback" if self._is_appended else "append"] += 1
        self._is_appended = not self._is_appended

    def _prune(self):
        """The oldest product is made to look old. The services may get to it first."""
        if products := sorted(self.site.config.products.glob("[!.]*")):
            os.utime(products[0], (0, 0))
            self.pruned.add(products[0].name)
            list(prune(self.site.config, ("products", "downloads", "state")))
            self.faults["pruning"] += 1

    def _sample(self, steady):
        """Anonymous memory in MiB, and descriptors, of a service and its children, once they have done every kind of
        work.
        """
        for name, running in steady.items():
            assert running.process.poll() is None, running.log
            with suppress(psutil.NoSuchProcess):
                if name == "watcher" or running.metric("granules_total") >= 10:
                    family = [parent := psutil.Process(running.process.pid), *parent.children()]
                    memory = sum(p.memory_info().rss - p.memory_info().shared for p in family) / 2**20
                    self.samples[name].append((memory, sum(p.num_fds() for p in family)))
