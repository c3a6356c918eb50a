"""One real storm against the official product: python -m benchmarks.brisbane GRANULE

GRANULE is the V05 subset of orbit 4383 near Brisbane. Its ocean is relabelled as land, since that is where its heavy
rain fell, and it is corrected with a library of that same ocean.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import kustream
from benchmarks.storms import RATE, rms
from kustream.core.quality import Quality
from testbed.granules import noisier, ocean_as_land, official, with_ground_raised


def report(granule, scratch):
    library, relabelled = scratch / "library", ocean_as_land(granule, scratch / "land.HDF5")
    kustream.build_library(granule, library)
    land, whole = (kustream.correct(path, library) for path in (granule, relabelled))
    print(
        f"real land: pia_best is {rms(land['pia_best'] - official(granule, land, 'piaFinal')):.3f} dB RMS from piaFinal"
    )

    rate, ze = (official(granule, whole, name) for name in ("precipRateNearSurface", "zFactorCorrectedNearSurface"))
    is_heavy = rate > 15
    for constraint in ("auto", "matched"):
        own = kustream.correct(relabelled, library, constraint=constraint)
        print(
            f"{constraint}: total rain {own[RATE].sum() / rate.sum():.2f} of the official; in the {is_heavy.sum()} "
            f"rays over 15 mm/h, rain {own[RATE][is_heavy].sum() / rate[is_heavy].sum():.2f} and "
            f"Ze {np.mean((own['ze_near_surface'] - ze)[is_heavy]):+.2f} dB"
        )

    differences = whole["ze_near_surface"] - np.where(rate > 0, ze, np.nan)
    groups = {"no flag": whole["quality_flag"] == 0} | {
        bit.name.lower(): whole["quality_flag"] & bit > 0 for bit in Quality
    }
    for name, is_in in groups.items():
        known = differences[is_in & ~np.isnan(differences)]
        error = f", Ze {rms(known):.1f} dB RMS from the official" if len(known) else ""
        print(f"{name}: {is_in.sum():,} rays ({is_in.mean():.1%}){error}")

    for rise_db in (0, 0.9, 4.5):
        has_rain = kustream.correct(noisier(relabelled, scratch / "noisy.HDF5", rise_db), library)[RATE] > 0
        print(
            f"noise +{rise_db} dB: rain in {has_rain[rate == 0].sum()} of {np.sum(rate == 0)} officially dry rays, "
            f"and in {has_rain[rate > 0].mean():.0%} of the raining ones"
        )

    for km in (0, 1, 2, 3, 3.5):
        high = kustream.correct(with_ground_raised(relabelled, scratch / "high.HDF5", round(8 * km)), library)
        there = official(granule, high, "precipRate")[np.arange(len(high)), high["bin_surface"]].clip(0).sum()
        near, ground = (np.nansum(high[name]) / there for name in (RATE, "rain_rate_surface"))
        print(f"ground +{km} km: over the official rain there, {RATE} {near:.2f}, rain_rate_surface {ground:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", kustream.KustreamWarning)
    with tempfile.TemporaryDirectory(prefix="kustream-brisbane-") as scratch:
        report(Path(sys.argv[1]), Path(scratch))
