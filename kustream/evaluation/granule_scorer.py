"""Score one granule into a `RunningTotals`."""

from dataclasses import replace

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import constrained_hb, profile_increments
from kustream.core.matching import nearest
from kustream.core.matching.holdout import ScanIds
from kustream.core.matching.matches import Matches, MatchFlag, MatchSettings
from kustream.core.profiles import BIN_KM, BINS, Profiles, RainClass, Surface, raise_surface
from kustream.core.standards import RELIABLE_ABOVE, is_standard
from kustream.correction.retrieval import retrieve
from kustream.correction.stopwatch import Stopwatch
from kustream.evaluation import paper
from kustream.evaluation.baselines import baselines
from kustream.evaluation.error_statistics import error_sums, error_terms
from kustream.evaluation.folds import Folds, TrainingData
from kustream.evaluation.histograms import add_histograms
from kustream.evaluation.running_totals import CUTS_KM, GROUPS, OUTCOMES, PIA_SIZES_DB, ZETA_EDGES, RunningTotals
from kustream.granules.granule import Granule
from kustream.granules.swath import OFFICIAL_NEAR_ZE, OFFICIAL_RAIN_RATE, OFFICIAL_ZE, TRUE_PIA
from kustream.library_store.search import match_envelope

Variables = dict[str, Array]


class GranuleScorer:
    """`source` is the granule's own number in the library when cross-validating."""

    def __init__(self, granule: Granule, training: TrainingData, settings: MatchSettings, source: int | None) -> None:
        self._granule, self._training, self._settings, self._source = granule, training, settings, source
        self._library, self._coefficients = training.library, training.library.manifest.coefficients
        self._rays = granule.raining(tuple(Surface))
        self._folds = Folds(training, self._rays[0], source)
        self._totals = RunningTotals()

    def score(self) -> RunningTotals:
        granule, echo_dbz = self._granule, self._granule.echo_threshold_dbz(self._rays)
        for batch in granule.profiles(
            self._rays, official=True, with_neighbours=self._settings.beam_filling, echo_dbz=echo_dbz
        ):
            is_ocean = batch.surface == Surface.OCEAN
            self._count_reliability("ocean", batch[is_ocean])
            self._count_reliability("land", batch[~is_ocean])
            reliable = batch[is_standard(batch)]
            for surface, profiles in (("ocean", reliable), ("land", batch[~is_ocean])):
                references = {"pia_final": profiles.pia_final, "srt": profiles.pia_srt}
                if self._granule.header.is_synthetic:
                    references["synthetic_truth"] = self._granule.values(TRUE_PIA, profiles.scan, profiles.ray)
                # Over the ocean the official PIA is made from SRT, so an estimate that used SRT would test nothing.
                result = self._score(surface, profiles if surface == "land" else _without_srt(profiles), references)
                self._score_near_surface(surface, profiles, result)
                self._sample_points(surface, profiles, result)
                self._score_growth(surface, profiles)
                self._score_paper(surface, profiles)
            self._score_cuts(_without_srt(reliable))
        return self._totals

    def _scan_ids(self, profiles: Profiles) -> ScanIds | None:
        return None if self._source is None else ScanIds(np.full(len(profiles), self._source), profiles.scan)

    def _retrieve(self, profiles: Profiles, settings: MatchSettings) -> Variables:
        parts = []
        for rows, fold in self._folds.split(profiles.scan):
            own = profiles[rows]
            parts.append(
                retrieve(own, self._library, settings, Stopwatch(), scan_ids=self._scan_ids(own), model=fold.model)
            )
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _official(self, names: tuple[str, ...], profiles: Profiles, axes: tuple[int, ...] = ()) -> Array:
        path = self._granule.first_present(names)
        return (
            self._granule.values(path, profiles.scan, profiles.ray) if path else np.full((len(profiles), *axes), np.nan)
        )

    def _count_reliability(self, surface: str, profiles: Profiles) -> None:
        grade = np.select([profiles.reliability > RELIABLE_ABOVE, profiles.reliability > 1], [0, 1], 2)
        for group, rows in _groups(profiles).items():
            self._totals.add(("reliability", surface, group), np.bincount(grade[rows], minlength=3))

    def _score(self, population: str, profiles: Profiles, references: Variables) -> Variables:
        result = self._retrieve(profiles, self._settings)
        zeta = np.where(profiles.has_column, profile_increments(profiles, self._coefficients).sum(axis=-1), np.nan)
        beta, flag = self._coefficients.beta(profiles.rain_class), result["match_flag"]
        others = baselines(zeta, beta, profiles.rain_class, self._training.sample, self._scan_ids(profiles))
        for group, members in _groups(profiles).items():
            self._totals.add(("flags", population, group), np.bincount(flag[members], minlength=len(MatchFlag)))
        # The nearest tier is scored as if it were the only one, so the envelope must not take profiles from it.
        in_nearest = flag == MatchFlag.NEAREST
        unasked = flag == MatchFlag.ENVELOPE if "nearest" in self._settings.tiers else np.ones(len(flag), bool)
        in_nearest[unasked] = (
            self._retrieve(profiles[unasked], replace(self._settings, tiers=("nearest",)))["match_flag"] > 0
        )
        self._totals.add(("nearest_alone", population), np.array([in_nearest.sum(), len(profiles)]))

        for name, reference in references.items():
            terms = {baseline: error_terms(estimate, reference) for baseline, estimate in others.items()}
            ours = {"kustream": _terms_of(result, "pia", reference)}
            for group, members in _groups(profiles).items():
                for outcome, flags in OUTCOMES.items():
                    rows = members & np.isin(flag, flags)
                    for estimator, values in (ours | terms).items():
                        self._totals.add(
                            ("errors", population, group, outcome, name, estimator), values[rows].sum(axis=0)
                        )
            if name in ("pia_final", "synthetic_truth"):
                variables = ("pia_best", "pia_library", "pia_srt") if population == "land" else ("pia_library",)
                terms = {variable: _terms_of(result, variable, reference) for variable in variables} | terms
                for scope, rows in (("all", zeta > 0), ("nearest", in_nearest)):
                    own = {estimator: values[rows] for estimator, values in terms.items()}
                    self._add_estimates((population, name, scope), profiles[rows], reference[rows], zeta[rows], own)
        return result

    def _add_estimates(
        self, key: tuple[str, ...], profiles: Profiles, reference: Array, zeta: Array, terms: Variables
    ) -> None:
        size = np.digitize(reference, list(PIA_SIZES_DB.values())[1:])
        groups = _groups(profiles) | {name: size == number for number, name in enumerate(PIA_SIZES_DB)}
        for estimator, values in terms.items():
            for group, rows in groups.items():
                self._totals.add(("estimates", *key, group, estimator), values[rows].sum(axis=0))
            by_zeta = np.zeros((len(ZETA_EDGES) + 1, values.shape[1]))
            np.add.at(by_zeta, np.digitize(zeta, ZETA_EDGES), values)
            self._totals.add(("by_zeta", *key, estimator), by_zeta)

    def _score_near_surface(self, surface: str, profiles: Profiles, result: Variables) -> None:
        ze, rate = self._official(OFFICIAL_NEAR_ZE, profiles), self._official((OFFICIAL_RAIN_RATE,), profiles)
        self._totals.add(("near_ze", surface), error_sums(result["ze_near_surface"], ze))
        terms = _terms_of(result, "rain_rate_near_surface", rate)
        self._totals.add(("rain_rate", surface), terms[rate > 0].sum(axis=0))
        official = rate[terms[:, 0] > 0].sum(dtype=float)
        self._totals.add(("rain_total", surface), np.array([official, terms[:, 1].sum(), np.abs(terms[:, 1]).sum()]))
        add_histograms(self._totals, surface, result, profiles.pia_final, rate)

    def _sample_points(self, surface: str, profiles: Profiles, result: Variables) -> None:
        draw = (profiles.key.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(16)
        columns = [draw, profiles.rain_class, result["match_flag"], result["pia"], profiles.pia_srt, profiles.pia_final]
        self._totals.add_points(surface, np.column_stack(columns)[result["match_flag"] != MatchFlag.FALLBACK])

    def _score_growth(self, surface: str, profiles: Profiles) -> None:
        """The library's PIA and the straight line, each fitted to ever more standards, on one set of profiles."""
        profiles = profiles[profiles.has_column & (profiles.rain_class != RainClass.OTHER)]
        for rows, fold in self._folds.split(profiles.scan):
            own = profiles[rows]
            increments, beta = profile_increments(own, self._coefficients), self._coefficients.beta(own.rain_class)
            features, none = nearest.features(own, increments), np.zeros(len(own), bool)
            for size, (model, standards) in (
                fold.smaller | {len(self._library): (fold.model, self._training.sample)}
            ).items():
                line = baselines(increments.sum(axis=-1), beta, own.rain_class, standards, self._scan_ids(own))[
                    "straight_line"
                ]
                reference = np.where(np.isfinite(line), own.pia_final, np.nan)
                for name, pia in (
                    ("pia_library", model.estimate(own, increments, features, none, none).pia),
                    ("straight_line", line),
                ):
                    self._totals.add(("growth", surface, str(size), name), error_sums(pia, reference))

    def _score_paper(self, surface: str, profiles: Profiles) -> None:
        """The paper's matcher alone at each of its tolerances, whatever the settings."""
        rows = np.flatnonzero(profiles.has_column & ~np.isnan(profiles.zm).all(axis=-1))
        trials = [Matches.none(np.zeros(len(profiles), np.int8)) for _ in paper.TOLERANCES]
        for trial, tolerance in zip(trials, paper.TOLERANCES, strict=True):
            match_envelope(self._library, profiles[rows], tolerance, self._scan_ids(profiles[rows]), trial, rows)
        for group, rows in _groups(profiles).items():
            self._totals.add(("factors", surface, group), np.array([np.count_nonzero(t.flag[rows]) for t in trials]))
            self._totals.add(("paper_errors", surface, group), error_sums(trials[-1].pia[rows], profiles.pia_srt[rows]))

    def _score_cuts(self, profiles: Profiles) -> None:
        """High ground, imitated by cutting ocean columns short.

        The official Ze − Zm at one bin is noisy, so `piaFinal` spread along the beam by HB is a second reference.
        """
        beta, official_ze = self._coefficients.beta(profiles.rain_class), self._official(OFFICIAL_ZE, profiles, (BINS,))
        along_beam = constrained_hb(profile_increments(profiles, self._coefficients), beta, profiles.pia_final)
        for population, km in CUTS_KM.items():
            cut = raise_surface(profiles, round(km / BIN_KM))
            there = np.arange(len(cut)), np.maximum(cut.surface_bin, 0)
            self._score(
                population, cut, {"ze_minus_zm": (official_ze - profiles.zm)[there], "pia_final": along_beam[there]}
            )


def _without_srt(profiles: Profiles) -> Profiles:
    return replace(profiles, pia_srt=np.full(len(profiles), np.nan, np.float32))


def _terms_of(result: Variables, name: str, reference: Array) -> Array:
    return error_terms(result[name], reference, result[f"{name}_low"], result[f"{name}_high"])


def _groups(profiles: Profiles) -> dict[str, Array]:
    members = [np.ones(len(profiles), bool), *(profiles.rain_class == rain_class for rain_class in RainClass)]
    return dict(zip(GROUPS, members, strict=True))
