"""Store a product so that it replaces an earlier result for its own granule, and never another granule's."""

import io
from contextlib import suppress
from typing import Any

from kustream.core.errors import KustreamError
from kustream.products.netcdf import open_netcdf
from kustream.products.product import product_name
from kustream.sources.store import Store

_ORIGIN = ("granule", "granule_folder", "satellite", "scans", "last_scan_time")


def store_product(store: Store, attributes: dict[str, Any], content: bytes) -> str:
    """Returns its name, which gets a mark of its content if another granule's product has the usual one."""
    name = product_name(attributes["granule"])
    try:
        store.put(name, content, replace=False)
    except FileExistsError:
        if holds_another(store, name, attributes):
            name = product_name(attributes["granule"], f".{attributes['granule_digest'][:8]}")
        store.put(name, content)
    return name


def holds_another(store: Store, name: str, attributes: dict[str, Any]) -> bool:
    """A granule is the same if its data is, or if it was reprocessed: the same scans under the same name and folder."""
    with suppress(KustreamError, FileNotFoundError), open_netcdf(io.BytesIO(store.get(name))) as (_, old):
        is_reprocessed = all(old.get(key, attributes[key]) == attributes[key] for key in _ORIGIN)
        return not is_reprocessed and old.get("granule_digest") != attributes["granule_digest"]
    return False
