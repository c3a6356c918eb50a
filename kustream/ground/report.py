"""Work out a comparison's figures, and write compare.json, the matched volumes and the page."""

import json
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from kustream.core.errors import ConfigError
from kustream.ground.calibration import Calibration, calibrate
from kustream.ground.comparison import Comparison
from kustream.ground.groups import GroupTotals, rounded
from kustream.ground.overpasses import iso_time
from kustream.ground.page import render_page
from kustream.ground.ranking import CONFIDENCE, Ranking, is_attenuated, rank
from kustream.ground.words import verdict, warnings_of
from kustream.system.files import printable, write_atomically

FORMAT_VERSION = 1
JSON_NAME, VOLUMES_NAME, PAGE_NAME = "compare.json", "matched.nc", "compare.html"


def check_output_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written, before the work and without making it."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ConfigError(
            f"cannot write into {folder}: {existing} is {'read-only' if existing.is_dir() else 'no folder'}"
        )


def write_report(comparison: Comparison, folder: Path, *, with_page: bool = True) -> dict[str, Any]:
    """Returns the content of compare.json."""
    store = comparison.store
    calibrations = defaultdict(Calibration, calibrate(store))
    store.offsets_db = {radar: calibration.offset_db for radar, calibration in calibrations.items()}
    totals = GroupTotals()
    for volumes in store:
        totals.add(volumes, calibrations[volumes["radar_index"][0]])
    radars = [_radar(comparison, index, calibrations[index]) for index in range(len(comparison.radars))]
    ranking = rank(store, {index: calibrations[index] for index, radar in enumerate(radars) if radar["in_ranking"]})

    groups = totals.as_json()
    report = {
        "format_version": FORMAT_VERSION,
        "synthetic": any(pair.made_with["synthetic"] for pair in comparison.pairs),
        "verdict": verdict(ranking, groups),
        "ranking": _ranking(ranking),
        "calibration_offset_db": _mean_offset_db(list(calibrations.values())),
        "groups": groups,
        "warnings": warnings_of(comparison, radars),
        "settings": vars(comparison.settings) | {"max_minutes": float(comparison.settings.max_minutes)},
        "radars": radars,
        "pairs": [_pair(comparison, index) for index in range(len(comparison.pairs))],
        "unpaired": comparison.unpaired,
        "failures": [{"file": name, "reason": reason} for name, reason in comparison.failures.items()],
    }
    text = json.dumps(report, indent=1, allow_nan=False)
    title = f"{'SYNTHETIC: ' if report['synthetic'] else ''}Satellite and ground radar reflectivity in matched volumes"
    attributes = {"title": title, "history": "made by kustream compare", "verdict": report["verdict"], "report": text}
    folder.mkdir(parents=True, exist_ok=True)
    store.write_netcdf(folder / VOLUMES_NAME, [radar.name for radar in comparison.radars], attributes)
    if with_page:
        write_atomically(folder / PAGE_NAME, render_page(report, totals.histograms, store).encode())
    write_atomically(folder / JSON_NAME, text.encode())
    return report


def _ranking(ranking: Ranking) -> dict[str, Any]:
    return {
        "can_rank": ranking.interval_db is not None,
        "better": ranking.better,
        "count": ranking.count,
        "overpasses": ranking.overpasses,
        "rms_db": ranking.rms_db and {"official": rounded(ranking.rms_db[0]), "kustream": rounded(ranking.rms_db[1])},
        "difference_db": rounded(ranking.difference_db),
        "interval_db": ranking.interval_db and [rounded(end) for end in ranking.interval_db],
        "confidence": CONFIDENCE,
        "resampled": ranking.resampled,
    }


def _mean_offset_db(calibrations: list[Calibration]) -> float | None:
    """For a reader alone. Each radar's own offset is what is taken out."""
    known = [(one.offset_db, one.count) for one in calibrations if not np.isnan(one.offset_db)]
    return rounded(sum(offset * count for offset, count in known) / sum(count for _, count in known)) if known else None


def _radar(comparison: Comparison, index: int, calibration: Calibration) -> dict[str, Any]:
    radar, settings = comparison.radars[index], comparison.settings
    band = radar.band or settings.band
    # A radar that rain attenuates reads low just where the corrections differ, and so would favour the smaller.
    is_reference = band in (None, "S") or settings.ground_corrected
    return {
        "name": radar.name,
        "latitude": round(radar.latitude, 5),
        "longitude": round(radar.longitude, 5),
        "band": band,
        "pairs": sum(pair.radar == index for pair in comparison.pairs),
        "calibration_offset_db": rounded(calibration.offset_db),
        "calibration_count": calibration.count,
        "in_ranking": is_reference and not np.isnan(calibration.offset_db),
    }


def _pair(comparison: Comparison, index: int) -> dict[str, Any]:
    pair, volumes = comparison.pairs[index], comparison.store[index]
    return {
        "time": iso_time(pair.time_ms),
        "product": pair.product,
        "granule": printable(str(pair.granule)),
        "radar": comparison.radars[pair.radar].name,
        "radar_volume": printable(str(pair.file.path)),
        "format": pair.file.format,
        "field": printable(pair.field),
        "minutes_apart": rounded((pair.file.time_ms - pair.time_ms) / 60_000),
        "melting_layer_m": [rounded(np.rint(height)) for height in pair.melting_layer_m],
        "count": len(volumes),
        "attenuated": int(is_attenuated(volumes).sum()),
        "library_id": pair.made_with["library_id"],
        "constraint": pair.made_with["constraint"],
    }
