"""Enter the jobs that only the watcher's ledger still knows: after an upgrade from 1.0.0, or the register's loss."""

import time
from contextlib import closing, suppress
from pathlib import Path

from kustream.core.errors import KustreamError
from kustream.granules.names import start_in_name, stop_in_name
from kustream.legacy.state import ledger_jobs, outcome_of_ledger_job
from kustream.sources.connect import open_store
from kustream.stream.config.config import Config
from kustream.stream.database import Database
from kustream.stream.register.entries import enter
from kustream.stream.register.other_prefixes import adopt_other_prefixes
from kustream.stream.register.register import Register
from kustream.system.files import is_address, printable


def import_ledger(register: Register, config: Config) -> None:
    """Call it once the register has caught up with the bus, which knows more about any job that it still has.

    It is done once, in one transaction, and changes no other file. So a kill loses nothing.
    """
    with register.database.transaction() as database:
        if config.state is None or database.execute("SELECT 1 FROM milestones WHERE name = 'imported'").fetchone():
            return
    adopt_other_prefixes(register, config)
    jobs = []
    if (config.state / "watcher.sqlite").exists():
        with closing(Database(config.state / "watcher.sqlite", "")) as ledger, ledger.transaction() as connection:
            jobs = ledger_jobs(connection)
    products = _product_names(config) if jobs else set()
    with register.database.transaction() as database:
        for job, path, arrived in jobs:
            if database.execute("SELECT 1 FROM jobs WHERE id = ?", (job,)).fetchone():
                continue
            uri = path if is_address(path) else config.inbox and (config.inbox / path).as_uri()
            name = printable(Path(path).name)
            product = _product_of(name, products)
            outcome = outcome_of_ledger_job(arrived, product, start_in_name(name), stop_in_name(name))
            enter(database, job, {"granule": name, "uri": uri, "arrived": arrived}, outcome)
        database.execute("INSERT OR IGNORE INTO milestones VALUES ('imported', ?)", (time.time(),))


def _product_names(config: Config) -> set[str]:
    with suppress(KustreamError, OSError):
        return {stored.name for stored in open_store(config.need_location("products")).list()}
    return set()


def _product_of(granule: str, products: set[str]) -> str | None:
    from kustream.products.storing import product_name  # It loads HDF5, which the operator's commands seldom need.

    return product_name(granule) if product_name(granule) in products else None
