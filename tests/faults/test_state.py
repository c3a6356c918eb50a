"""The state folder is deleted, replaced or full under a running service."""

import os
import shutil
from contextlib import closing, suppress

import pytest

from kustream.core.errors import Outage
from kustream.stream.bus.bus import Outgoing, Topic
from kustream.stream.bus.sqlite_bus import SqliteBus
from kustream.stream.config.config import EmbeddedSection
from testbed.brokers import wait_until
from testbed.disks import fill

pytestmark = pytest.mark.faults


@pytest.mark.parametrize("fault", ["folder deleted", "bus deleted", "ledger deleted", "backup restored"])
def test_the_services_go_on(site, granules, fault, tmp_path):
    state = site.config.state
    site.run("run", "--drain")
    shutil.copytree(state, tmp_path / "backup")
    services = [site.start(role).ready() for role in ("watch", "work")]
    site.drop(granules[0])
    wait_until(site.summaries)
    if fault == "folder deleted":
        state.rename(tmp_path / "deleted")
    elif fault == "backup restored":
        for path in (tmp_path / "backup").glob("*.sqlite"):
            path.replace(state / path.name)
    else:
        (state / ("bus.sqlite" if fault == "bus deleted" else "watcher.sqlite")).unlink()
    wait_until(lambda: any("was deleted or replaced" in service.log for service in services))
    site.drop(granules[1])
    wait_until(lambda: (site.products / f"{granules[1].stem}.kustream.nc").exists())
    wait_until(lambda: granules[1].name in [summary.granule for summary in site.summaries()])
    assert [service.ready().stop() for service in services] == [0, 0]


def test_notices_that_went_with_the_bus_are_published_again(site, granule):
    site.drop(granule)
    site.run("watch", "--drain")
    (site.config.state / "bus.sqlite").unlink()
    assert "its notice was lost from the bus" in site.run("run", "--drain").stderr
    assert len(site.summaries()) == 1


def test_a_bus_that_filled_its_disk_goes_on_once_a_little_room_is_freed(small_disk):
    message = Outgoing(Topic.CORRECTED, os.urandom(400_000), "job")
    (small_disk / "spare").write_bytes(bytes(1_500_000))
    with closing(SqliteBus(small_disk, "ku", EmbeddedSection())) as bus, pytest.raises(Outage, match="full"):
        for _ in range(100):
            bus.publish([message])
    fill(small_disk / "rest")
    (small_disk / "spare").unlink()
    with closing(SqliteBus(small_disk, "ku", EmbeddedSection(retention_hours=1e-9))) as bus:
        with suppress(Outage):
            bus.publish([message])
        for _ in range(20):
            bus.publish([message])
        assert len(list(bus.read(Topic.CORRECTED))) == 1


def test_a_service_outlasts_a_full_state_disk(site, granule, small_disk):
    site.configure(state=str(small_disk / "state"))
    service = site.start("run").ready()
    fill(small_disk / "filler")
    site.drop(granule)
    wait_until(lambda: "full" in service.get("/readyz")[1])
    (small_disk / "filler").unlink()
    assert wait_until(site.summaries) and service.ready().stop() == 0
