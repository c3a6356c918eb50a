"""The newest scan that was corrected from the live feed before this process started."""

import logging
from contextlib import closing

from kustream.core.errors import KustreamError
from kustream.stream.bus.bus import Topic
from kustream.stream.bus.connect import open_bus
from kustream.stream.bus.messages import Summary
from kustream.stream.config.config import Config
from kustream.stream.register.gaps import plausible_span, recent_live_period
from kustream.stream.register.state_folder import existing_register
from kustream.stream.service.metrics import WorkerMetrics
from kustream.stream.tail import unique_messages

log = logging.getLogger("kustream.stream.runner")

_SUMMARIES_READ = 100


def restore_newest_scan(config: Config, metrics: WorkerMetrics) -> None:
    """From the register, which may be behind or on another machine, and from the last summaries on the bus."""
    try:
        with closing(existing_register(config)) as register:
            if period := recent_live_period(register):
                metrics.show_live_scan(period[1])
        with closing(open_bus(config, create=False)) as bus:
            for summary in unique_messages(bus.read(Topic.DONE, last=_SUMMARIES_READ), Summary):
                if summary.replayed or (last := summary.last_scan_time) is None:
                    continue
                if span := plausible_span(summary.granule, summary.first_scan_time or last, last):
                    metrics.show_live_scan(span[1])
    except (KustreamError, OSError) as error:
        log.info("the time of the newest scan is unknown until the next live granule: %s", error)
