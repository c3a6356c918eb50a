"""The operator's questions, with 100,000 made-up granules on record whose messages have left the bus."""

import statistics
from contextlib import closing

from benchmarks.measure import PAIRS, Figure, paired_ratio, timed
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
    yield _growth(workload)


def _growth(workload):
    """A tenth of that is about half a year of the live feed."""
    commands = []
    for count in (GRANULES, GRANULES // 10):
        site = Site(workload.scratch / f"history-{count}", "library")
        with_history(site.config.state, count, site.config.topic_prefix)
        commands.append([*KUSTREAM, "granules", "--config", site.file])
    ratio, spread = paired_ratio(
        *zip(*([timed(command)[0] for command in commands] for _ in range(PAIRS)), strict=True)
    )
    return Figure("granules: ten times as many on record, time", ratio, 10, note=spread)
