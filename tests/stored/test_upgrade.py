"""The state of release 1.0.0 gets a register."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from kustream.core.errors import Outage
from kustream.stream.database import Database
from kustream.stream.register.gaps import covered
from kustream.stream.register.register import Register
from testbed import faulty

V1 = Path(__file__).parent / "v1"
OLD = "2A.GPM.Ku.V920211125.20220818-S004128-E011127.V07A"


@pytest.fixture
def upgraded(site):
    """The stored state, and three more rows in its ledger whose messages have left the bus."""
    shutil.copytree(V1 / "state", site.config.state)
    rows = [("old", f"sub/{OLD}.RT-H5".encode(), 10.0), ("no product", b"b.h5", 20.0), ("broken", b"c.h5", None)]
    with closing(sqlite3.connect(site.config.state / "watcher.sqlite")) as ledger, ledger:
        ledger.executemany("INSERT INTO jobs VALUES (?, ?, ?)", rows)
    site.products.mkdir()
    (site.products / f"{OLD}.kustream.nc").touch()
    return site


def assert_migrated(site):
    rows = {row["job"]: row for row in site.granules()}
    assert {job: row["state"] for job, row in rows.items()} == {
        "job2": "queued",
        "old": "done",
        "no product": "lost",
        "broken": "dismissed",
    }
    # The stored job1 is the same file as job2, which is listed in its place. Its one scan still counts as covered.
    with closing(Register(site.config.state, "ku")) as register:
        assert sorted(end - start for start, end in covered(register)) == [0, 1_799_000]
    assert (rows["old"]["product"], rows["old"]["last_scan_time"] - rows["old"]["first_scan_time"]) == (
        f"{OLD}.kustream.nc",
        1_799_000,
    )
    assert "neither its result nor its product" in rows["no product"]["error"]


def dumps(folder):
    with closing(sqlite3.connect(folder / "bus.sqlite")) as database:
        for rows in ("id, topic, part, sent, value FROM messages", "* FROM offsets"):
            yield database.execute(f"SELECT {rows}").fetchall()
    for name in ("watcher", "replay"):
        with closing(sqlite3.connect(folder / f"{name}.sqlite")) as database:
            yield list(database.iterdump())


@pytest.mark.faults
def test_granules_of_before_the_upgrade_appear_and_a_kill_at_any_step_loses_nothing(upgraded):
    before = list(dumps(upgraded.config.state))
    for step in range(1, 9):
        for path in upgraded.config.state.glob("granules.*"):
            path.unlink()
        (upgraded.config.state / "granules.ku.sqlite").touch()  # With no file, `granules` would work in memory.
        status = upgraded.start("granules", program=faulty.command(f"die-entering={step}")).process.wait(60)
        assert status == (-9 if step < 8 else 0)
        assert_migrated(upgraded)
    assert list(dumps(upgraded.config.state)) == before


def test_a_migration_that_breaks_off_leaves_the_old_version_whole(upgraded):
    before, path = list(dumps(upgraded.config.state)), upgraded.config.state / "bus.sqlite"
    broken = Database(path, "", "DELETE FROM messages; ALTER TABLE messages ADD COLUMN is_packed; no statement")
    with pytest.raises(Outage, match="syntax error"), broken.transaction():
        pass
    with upgraded.bus() as bus, bus.database.transaction() as database:
        assert database.execute("PRAGMA user_version").fetchone() == (2,)
    assert list(dumps(upgraded.config.state)) == before
