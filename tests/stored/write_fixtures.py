"""Write a set of synthetic files in today's formats: python -m tests.stored.write_fixtures NEW_FOLDER"""

import shutil
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import kustream
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.stream.bus.bus import Outgoing, Topic
from kustream.stream.bus.messages import DeadLetter, Decision, Notice
from kustream.stream.bus.sqlite_bus import SqliteBus
from kustream.stream.config.config import EmbeddedSection
from kustream.stream.register.follower import catch_up
from kustream.stream.register.register import Register, UnpublishedFile
from kustream.stream.replay.ledger import ReplayLedger
from kustream.stream.watcher.ledger import Ledger
from kustream.stream.worker.results import Results
from testbed.granules import contents, write_hdf5


def write_granule_and_library(folder, scratch):
    """The granule is a few of the library's own ocean rays relabelled as land, so that every tier answers."""
    header, arrays = contents(source := write_synthetic(scratch, Scene(7, scans=40, land_share=0)))
    kustream.build_library(source, folder / "library")
    (folder / "library" / ".lock").unlink()
    rain = arrays["PRE/flagPrecip"].sum(axis=1).argmax()
    arrays = {name: values[rain : rain + 1] for name, values in arrays.items() if not name.startswith(("SLV", "Synth"))}
    arrays["PRE/landSurfaceType"][:] = 110
    arrays["PRE/flagPrecip"][:, ::2] = 0
    arrays["CSF/typePrecip"][0, arrays["PRE/flagPrecip"].argmax()] = 3 * 10**7
    write_hdf5(folder / "SYNTHETIC.h5", header, arrays, options=lambda v: {"compression": "gzip"} if v.ndim > 2 else {})


def write_messages_and_state(folder, product):
    notice = Notice(id="job1", uri="file:///inbox/SYNTHETIC.h5", size=1000, mtime_ns=2000, arrived=3000.0)
    results = Results(product, notice)
    batches = results.batches()
    summary = results.summary("SYNTHETIC.kustream.nc", list(batches), notice.id)
    cause = {"cause": "truncated", "error": "the file is empty", "replayed": False, "failed": 4000.0}
    letter = DeadLetter(id="letter1", granule=notice.granule, uri=notice.uri, original=notice.encode(), **cause)
    messages = [
        notice.outgoing(),
        *batches.values(),
        Outgoing(Topic.DONE, summary.encode()),
        Outgoing(Topic.FAILED, letter.encode()),
    ]
    for message in messages:
        (folder / f"{message.topic}.msgpack").write_bytes(message.value)
    state = folder / "state"
    with closing(SqliteBus(state, "ku", EmbeddedSection())) as bus:
        bus.publish([*messages, notice.model_copy(update={"id": "job2"}).outgoing()])
        subscription = bus.subscribe([Topic.GRANULES], "kustream")
        subscription.commit(subscription.poll(0, [Topic.GRANULES]))
        bus.publish(
            [decision := Decision(id="decision1", cancelled_run="run1", dismissed_letters=["letter0"]).outgoing()]
        )
        (folder / "control.msgpack").write_bytes(decision.value)
        with closing(Register(state, "ku")) as register:
            catch_up(register, bus)
            register.record_unpublished(
                {"file:///inbox/notes.txt": UnpublishedFile("notes.txt", "ignored", "unknown_name", "no granule")}
            )
    shutil.rmtree(state / "locks")
    with closing(Ledger(state)) as ledger:
        ledger.record("job1", "SYNTHETIC.h5", (1000, 2000))
    with closing(ReplayLedger(state)) as ledger:
        ledger.record(ledger.begin("request1", [Path("/archive")], restart=False)[0], ["job3"])


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir()
    with tempfile.TemporaryDirectory() as temporary:
        write_granule_and_library(target, Path(temporary))
    result = kustream.correct(target / "SYNTHETIC.h5", target / "library")
    result.write(target)
    write_messages_and_state(target, result)
