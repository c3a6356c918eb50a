"""Send archived granules through the workers in time order."""

import functools
import time
from collections.abc import Callable
from contextlib import closing, suppress

from kustream.core.errors import KustreamError, Outage
from kustream.stream.bus.messages import Notice, short_hash
from kustream.stream.register.register import Register
from kustream.stream.replay.ledger import ReplayLedger
from kustream.stream.replay.plan import Orbit, Plan
from kustream.stream.service.loop import Loop, Service

_NOTICES_AT_ONCE = 200


class Cancelled(KustreamError):
    """`replay --cancel` has stopped the run that was being sent."""


def send_replay(
    plan: Plan, service: Service, *, speed: float | None, restart: bool, on_progress: Callable[[int], None]
) -> tuple[str, int]:
    """Publish the notices, flat out or at `speed` times real time. Returns the run, and how many it sent earlier."""
    state = service.config.need("state")
    with (
        closing(Loop(service, "replay")) as loop,
        closing(ReplayLedger(state)) as ledger,
        closing(Register(state, service.config.topic_prefix)) as register,
    ):
        run, sent = loop.retry_forever("storage", lambda: ledger.begin(plan.request, plan.given, restart=restart))
        if loop.retry_forever("storage", lambda: register.is_cancelled(run)):
            run, sent = loop.retry_forever("storage", lambda: ledger.begin(plan.request, plan.given, restart=True))

        def stop_if_cancelled() -> None:
            with suppress(Outage):
                if register.is_cancelled(run):
                    raise Cancelled(f"replay {run} has been cancelled")

        loop.retry_forever("storage", lambda: register.begin_run(run, len(plan.orbits)))
        loop.while_waiting = stop_if_cancelled
        jobs = {short_hash(run, orbit.entry.address): orbit for orbit in plan.orbits}
        left = [job for job in jobs if job not in sent]
        on_progress(len(jobs) - len(left))
        began, step = 0.0, 1 if speed else _NOTICES_AT_ONCE
        for first in range(0, len(left), step):
            loop.beat()
            stop_if_cancelled()
            part = left[first : first + step]
            if speed and first:
                loop.pause(
                    began + (jobs[part[0]].start - jobs[left[0]].start).total_seconds() / speed - time.monotonic()
                )
            notices = [_notice(job, run, jobs[job]) for job in part]
            began = began or time.monotonic()  # The pace counts from the first notice.
            loop.publish([notice.outgoing() for notice in notices])
            loop.retry_forever("storage", functools.partial(register.sent, notices))
            loop.retry_forever("storage", functools.partial(ledger.record, run, part))
            on_progress(len(jobs) - len(left) + first + len(part))
        loop.retry_forever("storage", lambda: ledger.finish(run))
        return run, len(jobs) - len(left)


def _notice(job: str, run: str, orbit: Orbit) -> Notice:
    entry, status = orbit.entry, orbit.status
    size, mtime_ns = (status.st_size, status.st_mtime_ns) if status else (entry.size or entry.rough_size or 0, 0)
    return Notice(id=job, uri=orbit.uri, size=size, mtime_ns=mtime_ns, arrived=time.time(), replay_run=run)
