"""Work out again why one profile of a product got its PIA."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import zeta_increments
from kustream.core.errors import ConfigError
from kustream.core.matching import envelope, local_fit
from kustream.core.matching.matches import MatchFlag
from kustream.core.matching.nearest import NEGLIGIBLE_ZETA
from kustream.core.matching.training_set import unpack_columns
from kustream.core.profiles import BIN_INDEX, BINS
from kustream.granules.opening import open_granule
from kustream.granules.pairing import check_pairing
from kustream.granules.swath import OFFICIAL_RAIN_RATE, OFFICIAL_ZE
from kustream.legacy.products import melting_bins
from kustream.library_store.library import Library, identify
from kustream.plots.derived import BinKinds, bin_kinds, is_following_best
from kustream.products.product import Product


@dataclass(frozen=True)
class Closest:
    """The standard that the product names."""

    record: Any
    granule: str
    position: Array
    zm: Array
    """dBZ, from its storm top to its lowest clean bin."""
    top_bin: int
    """Where that top lies on the profile's bins, with the 0 °C levels aligned."""
    delta_db: float


@dataclass(frozen=True)
class Official:
    """The granule's own solution for the profile; NaN where it has none."""

    pia: float
    rain_rate: float
    ze: Array


@dataclass(frozen=True)
class Explanation:
    profile: dict[str, Any]
    """The product's row."""
    attributes: dict[str, Any]
    bins: BinKinds
    """Which of its bins are measured, estimated or noise, each (bin,)."""
    followed: str
    """The PIA that Ze follows: `pia` or `pia_best`."""
    zeta: float
    closest: Closest | None
    training_records: Array
    """The records of the standards of its class that the library's estimate is learned from."""
    weights: Array
    """Each one's weight in this profile's estimate, from 0 to 1."""
    positions: Array
    official: Official | None

    @property
    def flag(self) -> MatchFlag:
        return MatchFlag(self.profile["match_flag"])


def explain_profile(
    product: Product, library: Library, row: int, granule: os.PathLike[str] | None = None
) -> Explanation:
    """Explain a row of the product. Raises `ConfigError` for another library or another granule."""
    sources = _sources_used(product.attributes, library)
    profile = {name: values[row] for name, values in product.items()}
    alone = {name: values[row : row + 1] for name, values in product.items()}
    ids = library.index.training_ids()
    records = library.index.records(ids)
    is_own = (records["rain_class"] == profile["rain_class"]) & (records["source"] < sources)
    zeta, records, weights = _zeta(profile, library), records[is_own], np.zeros(np.count_nonzero(is_own))
    if len(records) and zeta > 0:
        knots, shares = local_fit.knots_around(np.log([zeta + NEGLIGIBLE_ZETA]))
        weights = shares[:, 0] @ local_fit.line_weights(records["features"][:, 0])[knots[:, 0]]
    closest = _closest(profile, library, product.attributes["tolerance"]) if profile["match_flag"] else None
    return Explanation(
        profile=profile,
        attributes=product.attributes,
        bins=BinKinds(*(mask[0] for mask in bin_kinds(alone, product.attributes))),
        followed="pia_best" if is_following_best(alone, product.attributes)[0] else "pia",
        zeta=zeta,
        closest=closest,
        training_records=records,
        weights=weights,
        positions=library.index.positions(ids[is_own]),
        official=_official(alone, product.attributes, granule) if granule else None,
    )


def _official(alone: dict[str, Array], attributes: dict[str, Any], path: os.PathLike[str]) -> Official:
    """`alone` has the product's variables, cut to the one profile."""
    at = alone["scan"].astype(int), alone["ray"].astype(int)
    with open_granule(path) as granule:
        if granule.is_export:
            raise ConfigError(f"{granule.name} is an export of kustream, with no official values; give the original")
        check_pairing(alone, attributes, granule)
        pia, rate = (float(granule.values(name, *at)[0]) for name in ("SLV/piaFinal", OFFICIAL_RAIN_RATE))
        cube = granule.first_present(OFFICIAL_ZE)
        return Official(pia, rate, granule.values(cube, *at)[0] if cube else np.full(BINS, np.nan))


def _sources_used(attributes: dict[str, Any], library: Library) -> int:
    """How many of the library's sources it had when it made the product.

    An append adds sources after those. A rebuild from the same granules may reorder them.
    """
    digests, laws = library.sources["digest"], library.manifest.coefficients
    if attributes["library_id"] == library.manifest.id or attributes.get("library_content") == library.content_id:
        return len(digests)
    sizes = np.flatnonzero(np.cumsum(library.sources["standards"]) == attributes["library_standards"]) + 1
    for count in sizes.tolist():
        if identify(laws, digests[:count]) == attributes["library_id"]:
            return int(count)
    raise ConfigError(
        f"the product was made with the library {attributes['library_id']}, but this is the library "
        f"{library.manifest.id}, "
        "which has other standards or coefficients; give that library, or correct the granule again with this one"
    )


def _zeta(profile: dict[str, Any], library: Library) -> float:
    """ζ as the matchers had it, with the clutter zone filled in but its own attenuation left out."""
    laws, rain_class = library.manifest.coefficients, np.array([profile["rain_class"]])
    zm, ze, clean = profile["zm"], profile["ze"], profile["bin_clutter_free_bottom"]
    # The product's `zm` has that attenuation taken off, but its `ze` still has the shape that was filled in.
    in_clutter = zm[clean] + ze - ze[clean]
    zm = np.where(clean < BIN_INDEX, in_clutter, zm)
    nodes = np.array([[profile["bin_storm_top"], *melting_bins(profile), profile["bin_surface"]]])
    return float(zeta_increments(zm[None], laws.alpha(rain_class, nodes), laws.beta(rain_class)).sum())


def _closest(profile: dict[str, Any], library: Library, tolerance: float) -> Closest:
    """Find the standard by its key, since its number changes with the order of the library's granules."""
    for segment in library.index.segments:
        records = segment.standards.records
        rows = np.flatnonzero(records["key"] == profile["standard_key"])
        if len(rows := rows[records["scan"][rows] == profile["standard_scan"]][:1]):
            ((standards, _),) = library.index.pieces(rows + segment.first_id)
            record, beta = standards.records[0], library.manifest.coefficients.beta(standards.records["rain_class"])
            top_bin = int(profile["bin_zero_deg"] - envelope.ice_bins(record["geometry"]))
            delta = float(envelope.edges(standards.records["pia"], beta, tolerance)[0][0])
            name = library.sources["name"][record["source"]].decode(errors="ignore")
            return Closest(record, name, standards.positions[0], unpack_columns(standards)[0][0], top_bin, delta)
    raise ConfigError("this library lacks the standard that the profile was matched with; give the product's own")
