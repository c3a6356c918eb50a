"""Take into the register the granules that only the watcher's ledger still knows, such as those of release 1.0.0."""

import os
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from kustream.core.errors import KustreamError
from kustream.granules.names import start_in_name, stop_in_name
from kustream.stream.config.config import Config
from kustream.stream.database import Database
from kustream.stream.register.entries import enter
from kustream.stream.register.register import Register
from kustream.system.files import is_address, printable


def import_ledger(register: Register, config: Config) -> None:
    """Call it once the register has caught up with the bus, which knows more about any job that it still has.

    It is done once, in one transaction, and changes no other file. So a kill loses nothing.
    """
    with register.database.transaction() as database:
        if config.state is None or database.execute("SELECT 1 FROM milestones WHERE name = 'imported'").fetchone():
            return
    rows = []
    if (config.state / "watcher.sqlite").exists():
        with closing(Database(config.state / "watcher.sqlite", "")) as ledger, ledger.transaction() as old:
            rows = old.execute("SELECT id, path, arrived FROM jobs").fetchall()
    products = _products(config) if rows else set()
    with register.database.transaction() as database:
        for job, path, arrived in rows:
            if not database.execute("SELECT 1 FROM jobs WHERE id = ?", (job,)).fetchone():
                place = os.fsdecode(path)
                uri = place if is_address(place) else config.inbox and (config.inbox / place).as_uri()
                name = printable(Path(place).name)
                enter(
                    database, job, {"granule": name, "uri": uri, "arrived": arrived}, _outcome(name, arrived, products)
                )
        database.execute("INSERT OR IGNORE INTO milestones VALUES ('imported', ?)", (time.time(),))


def _products(config: Config) -> set[str]:
    from kustream.sources.connect import open_store

    with suppress(KustreamError, OSError):
        return {stored.name for stored in open_store(config.need_location("products")).list()}
    return set()


def _outcome(name: str, arrived: float | None, products: set[str]) -> dict[str, Any]:
    """The ledger has no time of arrival for a file that was reported as broken."""
    from kustream.products.product import product_name

    if arrived is None:
        return {"state": "dismissed", "error": "it was reported as broken, and that message has left the bus"}
    if product_name(name) not in products:
        return {"state": "done", "error": "it was published, but neither its result nor its product is on record"}
    first, last = (time and int(time.timestamp() * 1000) for time in (start_in_name(name), stop_in_name(name)))
    return {"state": "done", "product": product_name(name), "first_scan_time": first, "last_scan_time": last}
