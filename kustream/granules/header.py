"""What a granule says about itself in its `FileHeader`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import h5py
import numpy as np
from dateutil.parser import isoparse

from kustream.core.errors import GranuleError
from kustream.system.files import printable

SYNTHETIC_SYSTEM = "SYNTHETIC"
"""The `ProcessingSystem` of a granule that kustream made up."""

EXPORT_ENTRY = "KustreamExport"
"""In the header of a granule whose official values kustream has replaced."""

_ACCEPTED = re.compile(r"2A(KU|DPR|PR)(?!.*ENV)")
_KNOWN_PRODUCTS = {
    "ENV": "an environment product",
    "^1B": "a level-1B product",
    "^2AKA": "the Ka-band product",
    "^3": "a gridded level-3 product",
}


@dataclass(frozen=True)
class Header:
    algorithm: str
    satellite: str
    product_version: str
    start: datetime | None
    is_empty: bool
    is_synthetic: bool
    is_export: bool
    file_name: str

    @property
    def major_version(self) -> int:
        """7 for V07A; 0 if unknown."""
        digits = re.match(r"V(\d+)", self.product_version)
        return int(digits[1]) if digits else 0


def header_text(attributes: Mapping[Any, Any]) -> tuple[str, str]:
    """The name and the text of the `FileHeader` among a file's attributes."""
    name = next((name for name in attributes if str(name).endswith("FileHeader")), None)
    raw = np.ravel(attributes[name]).tolist() if name else []
    text = "".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in raw)
    return name or "FileHeader", text


def read_header(file: h5py.File) -> Header:
    """Parse `FileHeader`. Subsetters rename or drop it, so every entry may be missing."""
    found = re.findall(r"\b(\w{1,60})=([^;\n]*)", header_text(file.attrs)[1][:65536])
    entries = {key: printable(value.strip(), 255 if key == "FileName" else 40) for key, value in found}
    version = entries.get("ProductVersion") or "unknown"
    try:
        start = isoparse(entries.get("StartGranuleDateTime", "")).replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        start = None
    return Header(
        algorithm=entries.get("AlgorithmID", ""),
        satellite=entries.get("SatelliteName") or "unknown",
        product_version=f"V{version}" if version[0].isdigit() else version,  # JAXA leaves out the V.
        start=start,
        is_empty=entries.get("EmptyGranule") == "EMPTY",
        is_synthetic=entries.get("ProcessingSystem") == SYNTHETIC_SYSTEM,
        is_export=EXPORT_ENTRY in entries,
        file_name=entries.get("FileName", ""),
    )


def check_product(header: Header) -> None:
    """Refuse other products. 2A-Ka in particular has every dataset that we read, and would give wrong numbers."""
    algorithm = header.algorithm.upper()
    if algorithm and not _ACCEPTED.match(algorithm):
        kind = next((text for mark, text in _KNOWN_PRODUCTS.items() if re.search(mark, algorithm)), "another product")
        raise GranuleError("wrong_product", f"this is {kind} ({header.algorithm}), not 2A-Ku, 2A-DPR or TRMM 2A-PR")
