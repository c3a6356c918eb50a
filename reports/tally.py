"""Score one granule. A tally has a fixed size, and tallies add."""

from dataclasses import dataclass, field

import numpy as np

from kustream.core.attenuation import constrained_hb, profile_increments
from kustream.core.matching.holdout import Places
from kustream.core.matching.matches import MatchFlag, MatchSettings
from kustream.core.profiles import BIN_KM, Array, Profiles, RainClass, Surface, raise_surface
from kustream.core.standards import RELIABLE_ABOVE, is_standard
from kustream.formats.granule.granule import Granule
from kustream.formats.granule.swath import TRUE_PIA
from kustream.library_store.library import Library
from kustream.library_store.search import match
from kustream.reports import paper
from kustream.reports.baselines import baselines
from kustream.reports.scores import error_sums

CUTS_KM = {"ocean_cut_1km": 1, "ocean_cut_2km": 2}
POPULATIONS = ("ocean", "land", *CUTS_KM)
GROUPS = ("all", *(rain_class.name.lower() for rain_class in RainClass))
OUTCOMES = {
    "matched": (MatchFlag.ENVELOPE, MatchFlag.NEAREST),
    "envelope": (MatchFlag.ENVELOPE,),
    "nearest": (MatchFlag.NEAREST,),
    "fallback": (MatchFlag.FALLBACK,),
}
SCATTER_POINTS = 3000


@dataclass
class Tally:
    sums: dict[tuple[str, ...], Array] = field(default_factory=dict)
    points: dict[str, Array] = field(default_factory=dict)
    """Per surface, a sample of matches: rows of (draw, rain class, flag, PIA, SRT, official PIA)."""

    def add(self, key: tuple[str, ...], values: Array) -> None:
        self.sums[key] = self.sums.get(key, 0) + values

    def add_points(self, surface: str, points: Array) -> None:
        """Keeping the lowest draws is a uniform sample, whatever the order of arrival."""
        points = np.concatenate([self.points.get(surface, points[:0]), points])
        self.points[surface] = points[np.argsort(points[:, 0], kind="stable")[:SCATTER_POINTS]]

    def merge(self, other: "Tally") -> None:
        for key, values in other.sums.items():
            self.add(key, values)
        for surface, points in other.points.items():
            self.add_points(surface, points)


class Scorer:
    """`source` is the granule's own number in the library when cross-validating."""

    def __init__(self, library: Library, settings: MatchSettings, source: int | None) -> None:
        self._library, self._settings, self._source = library, settings, source
        self._coefficients, self._sample = library.manifest.coefficients, library.index.sample()
        self.tally = Tally()

    def score(self, granule: Granule) -> None:
        for batch in granule.profiles(granule.raining(tuple(Surface))):
            is_ocean = batch.surface == Surface.OCEAN
            self._count_reliability("ocean", batch[is_ocean])
            self._count_reliability("land", batch[~is_ocean])
            reliable = batch[is_standard(batch)]
            for surface, profiles in (("ocean", reliable), ("land", batch[~is_ocean])):
                references = {"pia_final": profiles.pia_final, "srt": profiles.pia_srt}
                if granule.header.is_synthetic:
                    references["synthetic_truth"] = granule.values(TRUE_PIA, profiles.scan, profiles.ray)
                self._score(surface, profiles, references)
                self._score_paper(surface, profiles)
            self._score_cuts(reliable, granule.official_ze(reliable.scan, reliable.ray))

    def _places(self, profiles: Profiles) -> Places | None:
        return None if self._source is None else Places(np.full(len(profiles), self._source), profiles.scan)

    def _count_reliability(self, surface: str, profiles: Profiles) -> None:
        grade = np.select([profiles.reliability > RELIABLE_ABOVE, profiles.reliability > 1], [0, 1], 2)
        for group, rows in _groups(profiles).items():
            self.tally.add(("reliability", surface, group), np.bincount(grade[rows], minlength=3))

    def _score(self, population: str, profiles: Profiles, references: dict[str, Array]) -> None:
        increments, places = profile_increments(profiles, self._coefficients), self._places(profiles)
        matches = match(self._library, profiles, increments, self._settings, places)
        zeta = np.where(profiles.has_column, increments.sum(axis=-1), np.nan)
        others = baselines(
            zeta, self._coefficients.beta(profiles.rain_class), profiles.rain_class, self._sample, places
        )
        is_matched = matches.flag != MatchFlag.FALLBACK
        pia = np.where(is_matched, matches.pia, others["plain_hb"])
        for group, members in _groups(profiles).items():
            self.tally.add(("flags", population, group), np.bincount(matches.flag[members], minlength=len(MatchFlag)))
            for outcome, flags in OUTCOMES.items():
                rows = members & np.isin(matches.flag, flags)
                for name, reference in references.items():
                    key = ("errors", population, group, outcome, name)
                    bounds = matches.pia_low[rows], matches.pia_high[rows]
                    self.tally.add((*key, "kustream"), error_sums(pia[rows], reference[rows], *bounds))
                    for baseline, estimate in others.items():
                        self.tally.add((*key, baseline), error_sums(estimate[rows], reference[rows]))
        if population not in CUTS_KM:
            draw = (profiles.key.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(16)
            columns = [draw, profiles.rain_class, matches.flag, pia, profiles.pia_srt, profiles.pia_final]
            self.tally.add_points(population, np.column_stack(columns)[is_matched])

    def _score_paper(self, surface: str, profiles: Profiles) -> None:
        """The paper's matcher alone at each of its tolerances, whatever the settings."""
        increments, places = profile_increments(profiles, self._coefficients), self._places(profiles)
        trials = [
            match(self._library, profiles, increments, MatchSettings(("envelope",), f), places)
            for f in paper.TOLERANCES
        ]
        for group, rows in _groups(profiles).items():
            self.tally.add(("factors", surface, group), np.array([np.count_nonzero(t.flag[rows]) for t in trials]))
            self.tally.add(("paper_errors", surface, group), error_sums(trials[-1].pia[rows], profiles.pia_srt[rows]))

    def _score_cuts(self, profiles: Profiles, official_ze: Array) -> None:
        """High ground, imitated by cutting ocean columns short.

        The official Ze − Zm at one bin is noisy, so `piaFinal` spread along the beam by HB is a second reference.
        """
        beta = self._coefficients.beta(profiles.rain_class)
        along_beam = constrained_hb(profile_increments(profiles, self._coefficients), beta, profiles.pia_final)
        for population, km in CUTS_KM.items():
            cut = raise_surface(profiles, round(km / BIN_KM))
            there = np.arange(len(cut)), np.maximum(cut.surface_bin, 0)
            self._score(
                population, cut, {"ze_minus_zm": (official_ze - profiles.zm)[there], "pia_final": along_beam[there]}
            )


def _groups(profiles: Profiles) -> dict[str, Array]:
    members = [np.ones(len(profiles), bool), *(profiles.rain_class == rain_class for rain_class in RainClass)]
    return dict(zip(GROUPS, members, strict=True))
