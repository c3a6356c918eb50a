"""Work out again why one profile of a product got its PIA."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import ZETA_LIMIT, zeta_increments
from kustream.core.errors import ConfigError
from kustream.core.matching import envelope, local_fit
from kustream.core.matching.matches import FallbackReason, MatchFlag
from kustream.core.matching.nearest import NEGLIGIBLE_ZETA
from kustream.core.matching.training_set import unpack_columns
from kustream.core.profiles import BIN_INDEX, RAIN_CLASS_NAMES, RAY_SLOTS, RainClass
from kustream.legacy.products import melting_bins
from kustream.library_store.library import Library, identify
from kustream.products.product import Product

_WHY_FALLBACK = {
    FallbackReason.NO_SIMILAR_STANDARD: "no standard of its class is similar enough for the tiers in use ({tiers})",
    FallbackReason.CLASS_NOT_IN_LIBRARY: "the library has no standard of its rain class",
    FallbackReason.NO_ECHO: "its column holds no echo",
    FallbackReason.INVALID_COLUMN: "the granule's bin numbers describe no valid column, so it has no PIA",
}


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
class Explanation:
    profile: dict[str, Any]
    """The product's row, with `height` in m."""
    attributes: dict[str, Any]
    zeta: float
    closest: Closest | None
    training_records: Array
    """The records of the standards of its class that the library's estimate is learned from."""
    weights: Array
    """Each one's weight in this profile's estimate, from 0 to 1."""
    positions: Array

    @property
    def flag(self) -> MatchFlag:
        return MatchFlag(self.profile["match_flag"])


def explain_profile(product: Product, library: Library, scan: int, ray: int) -> Explanation:
    """Raises `ConfigError` for a profile that the product lacks, and for another library."""
    sources, row = _sources_used(product.attributes, library), _row(product, scan, ray)
    profile = {name: values[row] for name, values in product.items()} | {"height": product.heights()[row]}
    ids = library.index.training_ids()
    records = library.index.records(ids)
    is_own = (records["rain_class"] == profile["rain_class"]) & (records["source"] < sources)
    zeta, records, weights = _zeta(profile, library), records[is_own], np.zeros(np.count_nonzero(is_own))
    if len(records) and zeta > 0:
        knots, shares = local_fit.knots_around(np.log([zeta + NEGLIGIBLE_ZETA]))
        weights = shares[:, 0] @ local_fit.line_weights(records["features"][:, 0])[knots[:, 0]]
    closest = _closest(profile, library, product.attributes["tolerance"]) if profile["match_flag"] else None
    return Explanation(
        profile, product.attributes, zeta, closest, records, weights, library.index.positions(ids[is_own])
    )


def in_words(explanation: Explanation) -> Iterator[str]:
    """A few sentences that say what the picture shows."""
    profile, closest, used = (
        explanation.profile,
        explanation.closest,
        explanation.training_records[explanation.weights > 0],
    )
    yield (
        f"Scan {profile['scan']}, ray {profile['ray']}: {RAIN_CLASS_NAMES[RainClass(profile['rain_class'])]}, "
        f"at {_where(profile['latitude'], profile['longitude'])} on {_when(profile['time'])}, with ζ = "
        f"{explanation.zeta:.3g}."
    )
    if closest is None:
        reason = _WHY_FALLBACK[FallbackReason(profile["fallback_reason"])].format(**explanation.attributes)
        limited = f", scaled back to ζ = {ZETA_LIMIT} to stay finite" if profile["hb_limited"] else ""
        answer = f" Its PIA of {profile['pia']:.2f} dB is plain HB{limited}." if np.isfinite(profile["pia"]) else ""
        yield f"Fallback: {reason}.{answer}"
    else:
        how = f"it lies within ±{closest.delta_db:.2f} dB of one standard, and takes the middle of that envelope"
        if explanation.flag == MatchFlag.NEAREST:
            how = "its PIA is fitted to the standards of its class that have a similar ζ"
        yield f"{explanation.flag.name.capitalize()} tier: {how}: {profile['pia']:.2f} dB."
        record = closest.record
        yield (
            f"The closest standard has a PIA of {record['pia']:.2f} dB. It was measured at "
            f"{_where(*closest.position)} on {_when(record['key'] // RAY_SLOTS)}: "
            f"scan {record['scan']}, ray {record['ray']} of {closest.granule}."
        )
    if len(used):
        first, last = (_when(time)[:10] for time in (used["key"].min() // RAY_SLOTS, used["key"].max() // RAY_SLOTS))
        period = f"on {first}" if first == last else f"from {first} to {last}"
        yield f"The library's estimate draws on {len(used):,} standards, measured {period}."
    if np.isfinite(profile.get("pia_best", np.nan)):
        echo = (
            f"the surface echo says {profile['pia_srt']:.2f} dB"
            if np.isfinite(profile["pia_srt"])
            else "there is no surface echo"
        )
        interval = f"{profile['pia_best_low']:.2f} to {profile['pia_best_high']:.2f}"
        best = f"the best estimate is {profile['pia_best']:.2f} dB ({interval})"
        yield f"The library says {profile['pia_library']:.2f} dB and {echo}; {best}."


def _sources_used(attributes: dict[str, Any], library: Library) -> int:
    """How many of the library's first sources made the product.

    An append keeps those, and a rebuild may reorder them.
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


def _row(product: Product, scan: int, ray: int) -> int:
    distance = np.hypot(product["scan"] - float(scan), product["ray"] - float(ray))
    if len(distance) and distance.min() == 0:
        return int(distance.argmin())
    nearest = (
        f"the nearest is scan {product['scan'][distance.argmin()]}, ray {product['ray'][distance.argmin()]}"
        if len(distance)
        else "it has none at all"
    )
    raise ConfigError(
        f"the product has no raining land profile at scan {scan}, ray {ray} (both count from 0); {nearest}"
    )


def _zeta(profile: dict[str, Any], library: Library) -> float:
    """In the clutter zone the product's `zm` has that zone's own loss taken off, which its `ze` has not."""
    laws, clean, kind = (
        library.manifest.coefficients,
        profile["bin_clutter_free_bottom"],
        np.array([profile["rain_class"]]),
    )
    nodes = np.array([[profile["bin_storm_top"], *melting_bins(profile), profile["bin_surface"]]])
    zm = np.where(clean < BIN_INDEX, profile["ze"] - (profile["ze"] - profile["zm"])[clean], profile["zm"])
    return float(zeta_increments(zm[None], laws.alpha(kind, nodes), laws.beta(kind)).sum())


def _closest(profile: dict[str, Any], library: Library, tolerance: float) -> Closest:
    """By its key, since its number changes with the order of the library's granules."""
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


def _where(latitude: float, longitude: float) -> str:
    if np.isnan(latitude + longitude):
        return "a place not on record"
    return f"{abs(latitude):.2f}°{'NS'[int(latitude < 0)]} {abs(longitude):.2f}°{'EW'[int(longitude < 0)]}"


def _when(time_ms: int) -> str:
    return f"{np.datetime64(int(time_ms) // 1000, 's')} UTC".replace("T", " ", 1)
