"""Under any order of arrivals, replacements, moves, failures and restarts, each file's latest content ends with a
product or a visible failure. The watcher, the embedded bus, a worker and the register are the real ones.
"""

import itertools
import os
from contextlib import ExitStack, closing

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from kustream.products.netcdf import open_netcdf
from kustream.stream.register.register import Register
from kustream.stream.service.loop import Loop
from kustream.stream.watcher.ledger import Ledger
from kustream.stream.worker.worker import Worker
from testbed.site import Site
from testbed.sources import controlled, digest_of, small_granule
from testbed.station import station_on

EXAMPLES = int(os.environ.get("KUSTREAM_PROPERTY_EXAMPLES", "20"))
NAMES = st.sampled_from(["a.h5", "b.h5", "day/a.h5"])
CONTENTS = st.sampled_from(["A reprocessed", "A", "B", "no granule"])
THEN = st.sampled_from(["seen and processed", "seen", "processed", "nothing"])
DEATHS = {
    "watcher": [(Loop, "publish"), (Register, "sent"), (Ledger, "record")],
    "worker": [(Loop, "publish"), (Worker, "_send_batches"), (Worker, "_commit")],
}


def content_called(name):
    return b"no granule" * 100 if name == "no granule" else small_granule(int(name == "B"), int("reprocessed" in name))


class Killed(BaseException):
    pass


class Service(RuleBasedStateMachine):
    def __init__(self, kind, folder, library):
        super().__init__()
        self.stack, self.library, self.files = ExitStack(), library, {}
        self.site = self.stack.enter_context(closing(Site(folder, library)))
        self.source = self.stack.enter_context(
            controlled(kind, self.site, self.stack.enter_context(pytest.MonkeyPatch.context()))
        )
        self.station = self.stack.enter_context(station_on(self.site))

    @initialize(name=NAMES, then=THEN)
    def start_with_a_granule(self, name, then):
        self.arrive(name, "A", then)

    @rule(name=NAMES, content=CONTENTS, then=THEN)
    def arrive(self, name, content, then):
        self.source.put(name, content_called(content))
        self.files[name] = content
        if then in ("seen", "seen and processed"):
            self.watch()
        if then in ("processed", "seen and processed"):
            self.work(2, after_seconds=0)

    @precondition(lambda self: self.files)
    @rule(which=st.integers(0, 2), then=THEN, is_put_back=st.sampled_from([True, True, False]))
    def reprocess(self, which, then, is_put_back):
        """Its product overwrites the earlier one. `arrive` does this too, but seldom."""
        name, content = sorted(self.files.items())[which % len(self.files)]
        self.arrive(name, "A reprocessed" if content == "A" else "A", then)
        if is_put_back:
            self.arrive(name, content, "nothing")

    @precondition(lambda self: self.files)
    @rule(which=st.integers(0, 2), to=st.none() | NAMES)
    def move_or_remove(self, which, to):
        name = sorted(self.files)[which % len(self.files)]
        content = self.files.pop(name)
        if to:
            self.source.move(name, to)
            self.files[to] = content
        else:
            self.source.remove(name)

    @rule(name=st.sampled_from(["a.h5", "b.h5"]))
    def break_or_mend(self, name):
        if not self.source.broken.pop(name, None):
            self.source.broken[name] = (500,)

    @rule(is_down=st.booleans())
    def outage(self, is_down):
        self.source.set_down(is_down and bool(self.station.watcher))

    @rule()
    def watch(self):
        """One listing, and a second step for a folder's files to settle."""
        for seconds in (30, 1):
            self.station.clock.sleep(seconds)
            self.station.watch()

    @rule(notices=st.integers(1, 3), after_seconds=st.sampled_from([0, 100]))
    def work(self, notices, after_seconds):
        self.station.clock.sleep(after_seconds)
        for _ in range(notices):
            self.station.work()

    @rule(role=st.sampled_from(list(DEATHS)), step=st.integers(0, 2))
    def die_before(self, role, step):
        def die(*_, **__):
            raise Killed

        with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
            patch.setattr(*DEATHS[role][step], die)
            self.watch() if role == "watcher" else self.station.work()
            raise Killed
        self.restart(role)

    def restart(self, role):
        if role == "watcher":  # At its start, a watcher makes an inbox that is missing.
            self.source.set_down(False)
        self.station.stop(role)

    def teardown(self):
        with self.stack:
            self.source.set_down(False)
            self.source.broken.clear()
            for seconds in (0, 100, 100, 4000, 100, 100):
                self.station.clock.sleep(seconds)
                self.watch()
                while self.station.work():
                    pass
            self.check()

    def check(self):
        digests = set()
        for path in self.site.products.glob("*.nc"):
            with open_netcdf(path) as (_, attributes):
                digests.add(attributes["granule_digest"])
        rows, notices = self.station.rows(), len(self.site.notices())
        assert not {"queued", "waiting"} & {row["state"] for row in rows} and self.site.backlog() == 0, rows
        for name, content in self.files.items():
            if content == "no granule":
                assert self.station.open_dead_letters() and "failed" in {row["state"] for row in rows}, (name, rows)
            else:
                assert digest_of(content_called(content), self.library) in digests, (name, content, rows)
        self.restart("watcher")
        self.watch()
        assert len(self.site.notices()) == notices, "it never comes to rest"


@pytest.mark.parametrize("kind", ["folder", "s3"])
def test_the_latest_content_ends_with_a_product_or_a_visible_failure(kind, library, tmp_path):
    folders = (tmp_path / str(number) for number in itertools.count())
    run_state_machine_as_test(
        lambda: Service(kind, next(folders), library),
        settings=settings(max_examples=EXAMPLES, stateful_step_count=12, suppress_health_check=list(HealthCheck)),
    )
