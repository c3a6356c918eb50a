"""A notice is committed last, so that a worker which is killed at any step leaves the job to be done again."""

import pytest

from kustream.stream.bus.bus import Topic
from kustream.stream.bus.sqlite_bus import SqliteBus
from testbed.station import station_on


@pytest.mark.parametrize(
    ("is_good", "expected"),
    [(True, [(Topic.CORRECTED, 1, 1), (Topic.DONE, 1, 1)]), (False, [(Topic.FAILED, 0, 1)])],
    ids=["results", "a dead letter"],
)
def test_each_message_is_published_after_the_product_and_before_the_commit(site, granule, is_good, expected):
    def publish(bus, messages, original=SqliteBus.publish):
        steps.append((messages[0].topic, len(list(site.products.glob("*.nc"))), site.backlog()))
        original(bus, messages)

    steps = []
    (site.inbox / "g.h5").write_bytes(granule.read_bytes() if is_good else b"<html>")
    with station_on(site) as station, pytest.MonkeyPatch.context() as patch:
        assert station.run(60, work=False, until=site.notices)
        patch.setattr(SqliteBus, "publish", publish)
        assert station.run(60, watch=False, until=lambda: site.backlog() == 0)
    assert steps == expected
