"""The kustream command with faults injected: python -P faulty.py FAULT[,FAULT] ARGUMENTS..."""

import itertools
import os
import random
import signal
import sys
import time

from kustream.cli.main import main
from kustream.sources import retries
from kustream.stream.register import entries
from kustream.stream.service.loop import Loop
from kustream.stream.watcher.ledger import Ledger
from kustream.stream.worker import job, library_follower, worker


def before(owner, name, action):
    original = getattr(owner, name)

    def patched(*arguments, **options):
        action(*arguments)
        return original(*arguments, **options)

    setattr(owner, name, patched)


def by_name(path, *_):
    """Stand in for the HDF5 library: the granule's name says how it misbehaves."""
    if "crash" in path.name:
        os.kill(os.getpid(), signal.SIGSEGV)
    print(f"reading {path.name}", file=sys.stderr, flush=True)
    time.sleep(sum(seconds for word, seconds in (("hang", 3600), ("slow", 9), ("orbit", 0.5)) if word in path.name))


def done_too_early(self, record, notice, finished):
    """With a summary too, or the watcher would see that the job was lost, and publish it again."""
    summary = worker.Results(finished.product, finished.notice).summary("", [], notice.id)
    self._loop.publish([worker.Outgoing(worker.Topic.DONE, summary.encode())])
    self._commit(record)
    if "sudden-death" in os.environ["FAULTS"]:  # Left to chance, a short soak might see no death at this point.
        os.kill(os.getpid(), signal.SIGKILL)


def install(fault):
    name, _, seed = fault.partition("=")
    if name == "hdf5":
        before(job, "correct_granule", by_name)
    elif name == "die-entering":
        steps = itertools.count(1)
        before(entries, "_supersede", lambda *_: next(steps) == int(seed) and os.kill(os.getpid(), signal.SIGKILL))
    elif name == "watchful":
        library_follower.VERIFY_SECONDS = 0.2
    elif name == "impatient":
        retries.FIRST_DELAY_SECONDS = 0.01
    elif name == "commit-first":
        before(worker.Worker, "_deliver", done_too_early)
    elif name == "sudden-death":
        dice = random.Random(int(seed))
        for owner, step in ((Loop, "publish"), (worker.Worker, "_commit"), (Ledger, "record"), (os, "fsync")):
            before(owner, step, lambda *_: dice.random() < 0.05 and os.kill(os.getpid(), signal.SIGKILL))


def command(*faults):
    return [sys.executable, "-P", __file__, ",".join(faults)]


if __name__ in ("__main__", "__mp_main__"):  # The second is the worker's child process.
    if __name__ == "__main__":
        os.environ["FAULTS"] = sys.argv.pop(1)
    for each in os.environ["FAULTS"].split(","):
        install(each)
    if __name__ == "__main__":
        main()
