"""Correct one granule. `kustream correct`, the workers and the Python API all come through here."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.fields import FIELDS
from kustream.core.matching.matches import MatchSettings
from kustream.core.profiles import BINS, RAY_SLOTS, Profiles
from kustream.correction.retrieval import retrieve
from kustream.correction.stopwatch import Stopwatch
from kustream.granules.digest import Digest
from kustream.granules.granule import LAND_SURFACES, Granule
from kustream.granules.numbering import Numbering
from kustream.granules.opening import open_any
from kustream.library_store.library import Library
from kustream.library_store.suitability import CALIBRATION_WARNINGS
from kustream.products.outline import swath_outline
from kustream.products.product import Product
from kustream.system.version import kustream_version


def correct_granule(
    source: Any, library: Library, settings: MatchSettings, stopwatch: Stopwatch | None = None
) -> Product:
    """Correct every raining land, coast and inland-water profile of a path, or of anything that `open_any` takes."""
    stopwatch = stopwatch or Stopwatch()
    with open_any(source) as (granule, numbering):
        rays, done = granule.raining(LAND_SURFACES), 0
        count, digest = rays.shape[1], Digest(granule)
        variables = {name: np.empty((count, BINS) if f.per_bin else count, f.dtype) for name, f in FIELDS.items()}
        echo_dbz = granule.echo_threshold_dbz(rays)
        for profiles in granule.profiles(rays, with_neighbours=settings.beam_filling, echo_dbz=echo_dbz):
            digest.add(profiles)
            stopwatch.lap("read")
            for name, values in (_as_read(profiles) | retrieve(profiles, library, settings, stopwatch)).items():
                variables[name][done : done + len(profiles)] = values
            done += len(profiles)
        attributes = _attributes(granule, digest.hexdigest(), library, settings)
        product = Product(variables, attributes | {"profiles": count, "echo_threshold_dbz": echo_dbz})
    return _renumbered(product, numbering) if numbering else product


def _renumbered(product: Product, numbering: Numbering) -> Product:
    """So that the product of a subset lines up with its whole granule."""
    product["scan"][:], product["ray"][:] = numbering.scans[product["scan"]], numbering.rays[product["ray"]]
    product["profile_key"][:] = product["time"] * RAY_SLOTS + product["ray"]
    product.attributes.update(scans=int(numbering.scans.max()) + 1, rays=int(numbering.rays.max()) + 1)
    return product


def settings_attributes(library: Library, settings: MatchSettings) -> dict[str, Any]:
    """The attributes that decide a product's numbers, besides its granule."""
    return {
        "kustream_version": kustream_version(),
        "library_id": library.manifest.id,
        "tiers": ",".join(settings.tiers),
        "tolerance": settings.tolerance,
        "constraint": settings.constraint,
        "beam_filling": int(settings.beam_filling),
    }


def warnings_of(attributes: dict[str, Any]) -> list[str]:
    """What a product records that the user should know."""
    return str(attributes.get("warnings", "")).splitlines()


def library_mismatches(attributes: dict[str, Any]) -> list[str]:
    """Those of a product's warnings that say that its library is of another satellite or product version."""
    return [line for line in warnings_of(attributes) if line.startswith(CALIBRATION_WARNINGS)]


def _as_read(profiles: Profiles) -> dict[str, Array]:
    return {
        "scan": profiles.scan,
        "ray": profiles.ray,
        "profile_key": profiles.key,
        "time": profiles.time_ms,
        "latitude": profiles.latitude,
        "longitude": profiles.longitude,
        "surface": profiles.surface,
        "rain_class": profiles.rain_class,
        "bin_storm_top": profiles.top_bin,
        "bin_zero_deg": profiles.zero_bin,
        **{f"bin_melting_{name}": profiles.nodes[:, node] for node, name in enumerate(("top", "peak", "bottom"), 1)},
        "bin_clutter_free_bottom": profiles.clean_bin,
        "bin_surface": profiles.surface_bin,
        "ellipsoid_bin_offset": profiles.bin_offset_m,
        "zenith_angle": profiles.zenith_deg,
    }


def _attributes(granule: Granule, digest: str, library: Library, settings: MatchSettings) -> dict[str, Any]:
    """No clock time is among them, so equal inputs give equal files."""
    header, manifest = granule.header, library.manifest
    is_synthetic = header.is_synthetic or manifest.synthetic
    attributes = {
        "title": ("SYNTHETIC: " if is_synthetic else "")
        + "Ku-band reflectivity over land, corrected for rain attenuation",
        "source": "similar-profile method applied to spaceborne Ku-band radar",
        "history": f"corrected by kustream {kustream_version()}",
        "granule": granule.name,
        "granule_folder": "",
        "granule_digest": digest,
        "granule_product_version": header.product_version,
        "satellite": header.satellite,
        "scans": granule.scans,
        "rays": granule.rays,
        "swath_outline": swath_outline(granule),
        "bad_scans": granule.scans - len(granule.times_ms),
        "first_scan_time": int(granule.times_ms.min()) if len(granule.times_ms) else -1,
        "last_scan_time": int(granule.times_ms.max(initial=-1)),
        **settings_attributes(library, settings),
        "library_content": library.content_id,
        "library_standards": manifest.standards,
        "library_satellites": ",".join(sorted({satellite for satellite, _ in library.origins})),
        "library_product_versions": ",".join(manifest.product_versions),
        "coefficients": json.dumps(asdict(manifest.coefficients)),
        "synthetic": int(is_synthetic),
        "replay_run": "",
    }
    warnings = (
        *library.provenance.calibration_warnings(header.satellite, header.product_version, manifest.product_versions),
        library.provenance.orbit_warning(header.satellite, int(granule.times_ms.max(initial=-1))),
        library.mixture_warning,
        granule.warning,
    )
    return attributes | {"warnings": "\n".join(filter(None, warnings))}
