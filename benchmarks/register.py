"""The operator's questions, with 100,000 made-up granules on record whose messages have left the bus."""

import statistics
from contextlib import closing

from benchmarks.measure import Figure, timed
from testbed.brokers import Tansu
from testbed.history import with_history
from testbed.site import KUSTREAM, Site

GRANULES = 100_000
COMMANDS = ("granules", "granules --json", "granules --name 20210304-S12", "gaps", "status")


def run(workload):
    with Tansu() as tansu:
        for bus, kafka in (("embedded", None), ("Tansu", tansu.section)):
            with closing(Site(workload.scratch / f"history-{bus}", "library", kafka)) as site:
                with_history(site.config.state, GRANULES, site.config.topic_prefix)
                assert len(site.granules()) == GRANULES
                for command in COMMANDS:
                    runs = [timed([*KUSTREAM, *command.split(), "--config", site.file])[0] for _ in range(5)]
                    yield Figure(f"{bus}: {command}, s", statistics.median(runs), 1 if "granules" in command else None)
