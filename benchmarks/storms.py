"""Skill in heavy rain, on SIMULATED storms with a known truth: python -m benchmarks.storms FOLDER [--tuning]

FOLDER has NAME.ocean.HDF5 and NAME.land.HDF5 for each storm. Each land granule is corrected with a library of the other
storms' ocean granules, and all rays are pooled. docs/validation.md says how the storms were made.
"""

import argparse
import itertools
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np

import kustream
from kustream.core import beam_filling, near_surface, rain_column, rain_rate
from kustream.core.attenuation import NEPER_PER_DB, TYPICAL_BETA, limited_pia
from kustream.core.estimate import Z_90, Estimate
from kustream.core.quality import Quality
from kustream.core.surface_echo import SurfaceEcho
from kustream.correction import retrieval

MISSING_DBZ = 12
BLEND_EPSILON_ERROR = 0.8
"""The relative error of ε in the baseline. Of 0.3, 0.5, 0.8 and 1.2, this gives it its best CSI on these storms."""
RATE = "rain_rate_near_surface"
ESTIMATE_CLASSES = ((1, 10), (10, 30), (30, np.inf))
TUNED = {
    (beam_filling, "UNEVENNESS_EXPONENT"): (0.4, 0.8),
    (rain_column, "MELTED_BINS"): (4, 12),
    (rain_column, "CHANGE_SCALE_DB"): (3.0, 5.0),
    (rain_rate, "USUAL_EPSILON"): (0.8, 0.95),
    (rain_rate, "UNEVENNESS_THAT_SPOILS_EPSILON"): (0.1, 0.4),
}
"""Five of the constants that were tuned on these storms, each with a lower and a higher value to try."""
DROP_SIZE_FADINGS = (0, 0.25, 0.5, 0.75, 1)
"""Values for the sixth, which sets only the intervals."""


class Storms:
    def __init__(self, folder, scratch):
        self.names = sorted(path.name.split(".")[0] for path in folder.glob("*.land.HDF5"))
        self._granules = {name: folder / f"{name}.land.HDF5" for name in self.names}
        self._libraries = {}
        for name in self.names:
            others = [folder / f"{other}.ocean.HDF5" for other in self.names if other != name]
            kustream.build_library(others, scratch / name, jobs=1)
            self._libraries[name] = kustream.open_library(scratch / name)

    def correct(self, **settings):
        """Every ray's variables, with its storm's number and the truth."""
        parts = []
        for number, (name, path) in enumerate(self._granules.items()):
            product = kustream.correct(path, self._libraries[name], **settings)
            rays = {key: values for key, values in product.items() if values.ndim == 1}
            for cube in ("zm", "ze"):
                rays[cube] = product[cube][np.arange(len(product)), product["bin_clutter_free_bottom"]]
            with h5py.File(path) as file:
                truth = {key: values[()] for key, values in file["Truth"].items() if values.ndim == 2}
            rays |= {f"true_{key}": values[product["scan"], product["ray"]] for key, values in truth.items()}
            parts.append(rays | {"storm": np.full(len(product), number)})
        return joined(parts)


def joined(parts):
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def only(rays, is_kept):
    return {key: values[is_kept] for key, values in rays.items()}


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def ze_errors(rays):
    return np.nan_to_num(rays["ze"], nan=MISSING_DBZ) - rays["true_ze_clutter_free_bottom"]


def score(rays, rate_name=RATE, truth_name="true_rain_rate_clutter_free_bottom"):
    rate, true = np.nan_to_num(rays[rate_name]), rays[truth_name]
    heaviest, light = true > 50, (true >= 1) & (true < 5)
    return {
        "ze_rmse_db": rms(ze_errors(rays)[true > 20]),
        "found": rate[heaviest].sum() / true[heaviest].sum(),
        "read_as_light": np.mean(rate[heaviest] < 15),
        "csi": np.sum((rate > 30) & (true > 30)) / np.sum((rate > 30) | (true > 30)),
        "total": rate.sum() / true.sum(),
        "total_light": rate[light].sum() / true[light].sum(),
    }


def coverage(rays, rate_name=RATE, truth_name="true_rain_rate_clutter_free_bottom"):
    """How often the 90% interval holds the truth, in each class of the estimate."""
    holds = (rays[f"{rate_name}_low"] <= rays[truth_name]) & (rays[truth_name] <= rays[f"{rate_name}_high"])
    return [holds[(rays[rate_name] >= low) & (rays[rate_name] < high)].mean() for low, high in ESTIMATE_CLASSES]


def uncorrected(rays):
    return rays | {"ze": rays["zm"], RATE: (10 ** (rays["zm"] / 10) / 200) ** (1 / 1.6)}


def hb_in_place_of_the_library():
    """Plain HB as the prior, with ε known to within the library's own assumption for an unseen storm."""
    match = retrieval.match

    def unlearned(library, profiles, increments, *arguments, **options):
        matches, _, is_strange = match(library, profiles, increments, *arguments, **options)
        zeta, beta = increments.sum(axis=-1).astype(float), library.manifest.coefficients.beta(profiles.rain_class)
        pia, reach = limited_pia(zeta, beta), rain_rate.EPSILON_RANGE[1]
        high = np.maximum(limited_pia(zeta * reach, beta), pia * reach)
        return matches, Estimate(pia, limited_pia(zeta / reach, beta), high), is_strange

    return patch.object(retrieval, "match", unlearned)


def blend_of_hb_and_srt():
    """The mean of plain HB and SRT, each weighed by its variance, as the official `PIAhybrid` is made."""

    def blend(profiles, learned, echo, bottom_bin, increments, alpha, beta):
        hb = limited_pia(increments.sum(axis=-1).astype(float), beta)
        per_db = TYPICAL_BETA * NEPER_PER_DB
        hb_variance = (BLEND_EPSILON_ERROR * np.expm1(per_db * hb) / per_db) ** 2
        weight = np.where(np.isnan(echo.pia), 0, hb_variance / (hb_variance + echo.scale_db**2))
        pia = np.maximum(hb + weight * (np.nan_to_num(echo.pia) - hb), 0)
        reach = Z_90 * np.sqrt((1 - weight) * hb_variance)
        interval = Estimate(pia, np.maximum(pia - reach, 0), pia + reach)
        return retrieval.Solution.from_interval(interval, np.zeros(len(pia)), beta)

    return patch.object(retrieval, "_weigh", blend)


def without_srt():
    of = SurfaceEcho.of
    blind = lambda profiles, factors: of(replace(profiles, pia_srt=profiles.pia_srt * np.nan), factors)  # noqa: E731
    return patch.object(SurfaceEcho, "of", blind)


def without_the_column():
    return patch.object(rain_column.RainColumn, "likelihood", lambda self, correction: np.ones_like(correction[0]))


def tuned_on_the_other_storms(storms, default):
    """Each storm's rays under the constants that do best on the other five, of all that differ in up to two."""
    changes = [[(constant, value) for value in values] for constant, values in TUNED.items()]
    trials = [(change,) for own in changes for change in own]
    trials += [
        pair for first, second in itertools.combinations(changes, 2) for pair in itertools.product(first, second)
    ]
    results = [default]
    for trial in trials:
        with ExitStack() as stack:
            for (module, name), value in trial:
                stack.enter_context(patch.object(module, name, value))
            results.append(storms.correct())

    def cost(rays):
        own = score(rays)
        return own["ze_rmse_db"] / 3 - own["csi"] / 0.5 + abs(np.log(own["total"])) + abs(np.log(own["total_light"]))

    return each_left_out(results, cost)


def intervals_tuned_on_the_other_storms(storms):
    """Each storm's rays with the `DROP_SIZE_FADING` whose intervals come closest to 90% on the other five."""
    results = []
    for fading in DROP_SIZE_FADINGS:
        with patch.object(near_surface, "DROP_SIZE_FADING", fading):
            results.append(storms.correct())
    return each_left_out(results, lambda rays: max(abs(share - 0.9) for share in coverage(rays)))


def each_left_out(results, cost):
    parts = []
    for number in np.unique(results[0]["storm"]):
        is_left_out = results[0]["storm"] == number
        parts.append(only(min(results, key=lambda rays: cost(only(rays, ~is_left_out))), is_left_out))
    return joined(parts)


def print_row(label, rays, *names):
    own = score(rays, *names)
    print(
        f"{label:<38}{own['ze_rmse_db']:>8.2f}{own['found']:>8.0%}{own['read_as_light']:>10.0%}{own['csi']:>8.3f}"
        f"{own['total']:>8.2f}{own['total_light']:>8.2f}"
    )


def report(storms, *, tuning):
    default = storms.correct()
    print(f"SIMULATED storms: {', '.join(storms.names)}; {len(default['scan']):,} rays")
    print(f"{'':<38} Ze RMSE   found  under 15     CSI   total  1 to 5")
    print_row("no correction, Z = 200 R^1.6", uncorrected(default))
    with blend_of_hb_and_srt():
        print_row("blend of HB and SRT, no library", storms.correct(constraint="best"))
    for constraint in ("matched", "best"):
        print_row(f"--constraint {constraint}", storms.correct(constraint=constraint))
    print_row("--constraint auto, the default", default)
    print_row("  without beam filling", storms.correct(beam_filling=False))
    for piece, without in (
        ("SRT", without_srt),
        ("the column's shape", without_the_column),
        ("the library", hb_in_place_of_the_library),
    ):
        with without():
            print_row(f"  without {piece}", storms.correct())
    if tuning:
        print_row("  tuned with each storm left out", tuned_on_the_other_storms(storms, default))
    at_ground = ("rain_rate_surface", "true_rain_rate_surface")
    print_row("  rain_rate_surface, at the ground", default, *at_ground)

    for label, names in ((RATE, ()), (at_ground[0], at_ground)):
        shares = ", ".join(f"{share:.1%}" for share in coverage(default, *names))
        print(f"{label}: its 90% interval holds {shares} (estimates of 1 to 10, 10 to 30, over 30 mm/h)")
    if tuning:
        shares = ", ".join(f"{share:.1%}" for share in coverage(intervals_tuned_on_the_other_storms(storms)))
        print(f"{RATE}, tuned with each storm left out: its 90% interval holds {shares}")
    true = default["true_rain_rate_clutter_free_bottom"]
    for least in (20, 50):
        is_fallback = default["match_flag"][true > least] == 0
        print(f"over {least} mm/h: {is_fallback.sum()} of {len(is_fallback)} rays fall back")
    totals = (
        default[RATE][default["storm"] == n].sum() / true[default["storm"] == n].sum() for n in range(len(storms.names))
    )
    print("total rain of each storm over the truth:", ", ".join(f"{total:.2f}" for total in totals))
    errors = ze_errors(default)[true >= 1]
    print(f"no flag: Ze RMSE {rms(errors[default['quality_flag'][true >= 1] == 0]):.1f} dB from 1 mm/h up")
    for bit in Quality:
        is_set = default["quality_flag"] & bit > 0
        error = f", Ze RMSE {rms(errors[is_set[true >= 1]]):.1f} dB" if is_set[true >= 1].any() else ""
        print(f"{bit.name.lower()}: {is_set.sum():,} rays ({is_set.mean():.1%}){error}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.storms", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tuning", action="store_true", help="also check the tuned constants, leaving out each storm")
    options = parser.parse_args()
    warnings.simplefilter("ignore", kustream.KustreamWarning)
    with tempfile.TemporaryDirectory(prefix="kustream-storms-") as scratch:
        report(Storms(options.folder, Path(scratch)), tuning=options.tuning)
