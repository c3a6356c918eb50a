"""Whether a product that is already there is the one that a granule would give now."""

import io
import os
from contextlib import suppress
from typing import Any

from kustream.core.errors import KustreamError
from kustream.core.fields import FIELDS
from kustream.granules.digest import Digest
from kustream.granules.granule import LAND_SURFACES
from kustream.granules.opening import open_granule
from kustream.products.netcdf import format_attributes, open_netcdf, read_variables
from kustream.sources.entry import Entry
from kustream.sources.store import Store


def remote_identity(entry: Entry) -> str:
    return f"{entry.address} {entry.revision or ''}".rstrip()


def matching_attributes(store: Store, name: str, expected: dict[str, Any]) -> dict[str, Any] | None:
    """The attributes of the product of that name, if it is whole, in today's format, and has the `expected` ones."""
    with suppress(KustreamError, FileNotFoundError), open_netcdf(io.BytesIO(store.get(name))) as (file, attributes):
        is_whole = len(read_variables(file, attributes, ["scan"])["scan"]) == attributes.get("profiles")
        expected = expected | format_attributes(FIELDS)
        return attributes if is_whole and all(attributes.get(key) == value for key, value in expected.items()) else None
    return None


def is_made_from(path: os.PathLike[str], attributes: dict[str, Any]) -> bool:
    """Whether the granule at `path` holds the data that the product with these attributes was made from."""
    with open_granule(path) as granule:
        digest = Digest(granule)
        for profiles in granule.profiles(granule.raining(LAND_SURFACES)):
            digest.add(profiles)
    return bool(digest.hexdigest() == attributes["granule_digest"])
