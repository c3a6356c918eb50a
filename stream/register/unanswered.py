"""What became of a job that has no summary or dead letter on record, and whose notice no longer waits.

Either its notice expired unread, or its summary did. The workers' offsets cannot tell which, since they also move past
expired notices. So only a product shows that the job was done, and without one it is `lost`.
"""

from collections.abc import Sequence
from typing import Any

from kustream.core.errors import KustreamError
from kustream.granules.names import start_in_name, stop_in_name
from kustream.sources.connect import open_store
from kustream.stream.config.config import Config
from kustream.stream.register.entries import enter
from kustream.stream.register.gaps import to_ms
from kustream.stream.register.register import Register

LOST_CAUSE = "unanswered"
_LOST = {
    "state": "lost",
    "cause": LOST_CAUSE,
    "error": "its notice no longer waits, and it has neither a result on record nor a product written since",
}
_DONE = {"state": "done", "error": "its product is there, but its summary left the bus before it was recorded"}


class ProductsUnknown(KustreamError):
    """Nothing can be decided without a listing of the products."""


def settle(register: Register, config: Config, jobs: Sequence[str]) -> None:
    """Enter each of these queued jobs as done or as lost."""
    if not jobs:
        return
    try:
        products = open_store(config.need_location("products")).list() if config.products else []
    except (KustreamError, OSError) as error:
        raise ProductsUnknown(f"cannot list the products: {error}") from None
    written = {product.name: product.modified for product in products}
    with register.database.transaction() as database:
        for job in jobs:
            for granule, arrived in database.execute(
                "SELECT granule, arrived FROM jobs WHERE id = ?", (job,)
            ).fetchall():
                enter(database, job, {"granule": granule}, _outcome(granule, arrived, written), "state = 'queued'")


def _outcome(granule: str, arrived: float | None, written: dict[str, float]) -> dict[str, Any]:
    """A product from before the job arrived is an earlier job's."""
    from kustream.products.storing import product_name  # It loads HDF5, which the operator's commands seldom need.

    product = product_name(granule)
    if product not in written or written[product] < (arrived or 0):
        return _LOST
    first, last = (time and to_ms(time) for time in (start_in_name(granule), stop_in_name(granule)))
    return _DONE | {"product": product, "finished": written[product], "first_scan_time": first, "last_scan_time": last}
