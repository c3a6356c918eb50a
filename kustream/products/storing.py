"""Name and store a product so that it replaces an earlier result for its own granule, and never another granule's."""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from kustream.core.errors import KustreamError
from kustream.products.netcdf import open_netcdf
from kustream.sources.store import Store
from kustream.system.files import COMPRESSED_SUFFIXES, GRANULE_SUFFIXES, PRODUCT_SUFFIX

_MAX_NAME_BYTES = 255
_ORIGIN = ("granule", "granule_folder", "satellite", "scans", "last_scan_time")
_SAME_CORNER_DEGREES = 0.021
"""Under half the distance between footprints. Reprocessing moves a footprint by far less."""


def product_name(granule_name: str, mark: str = "") -> str:
    """A plain file name, whatever the granule is called. A `mark` tells it from another of that name."""
    stem, suffix = os.path.splitext(granule_name.replace("/", "_"))
    if suffix.lower() in COMPRESSED_SUFFIXES:
        stem, suffix = os.path.splitext(stem)
    stem = stem if suffix.lower() in GRANULE_SUFFIXES else stem + suffix
    encoded = stem.encode()
    if len(encoded) + len(mark) + len(PRODUCT_SUFFIX) > _MAX_NAME_BYTES:
        stem = f"{encoded[:200].decode(errors='ignore')}-{hashlib.sha256(encoded).hexdigest()[:16]}"
    return stem + mark + PRODUCT_SUFFIX


def store_product(store: Store, attributes: Mapping[str, Any], content: bytes) -> str:
    """Returns its name, which gets a mark of its content if another granule's product has the usual one."""
    name = product_name(attributes["granule"])
    try:
        store.put(name, content, replace=False)
    except FileExistsError:
        name = name_for(store, attributes)
        store.put(name, content)
    return name


def name_for(store: Store, attributes: Mapping[str, Any]) -> str:
    """The name that `store_product` would give it now."""
    name = product_name(attributes["granule"])
    if is_another_granule(stored_attributes(store, name), attributes):
        return product_name(attributes["granule"], f".{attributes['granule_digest'][:8]}")
    return name


def stored_attributes(store: Store, name: str) -> dict[str, Any]:
    """Those of the product of that name. None at all if there is no product."""
    with suppress(KustreamError, FileNotFoundError), open_netcdf(io.BytesIO(store.get(name))) as (_, attributes):
        return attributes
    return {}


def is_another_granule(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """A granule is the same if its data is, or if it was reprocessed: the same rays under the same name and folder."""
    if not old or old.get("granule_digest") == new["granule_digest"]:
        return False
    if any(old[key] != new[key] for key in _ORIGIN if key in old and key in new):
        return True
    # Two subsets may end at the same scan. They then differ in their first scan, or in their outermost rays.
    first, second = _first_corners(old), _first_corners(new)
    return bool(first and second) and not np.allclose(first, second, 0, _SAME_CORNER_DEGREES)


def _first_corners(attributes: Mapping[str, Any]) -> list[float]:
    with suppress(LookupError, TypeError, ValueError):
        return list(json.loads(attributes["swath_outline"])[0][0])
    return []
