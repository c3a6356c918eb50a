"""The offset and the ranking, on SIMULATED matched volumes. benchmarks/ground.py tries many more seeds."""

import numpy as np
import pytest
from scipy.special import stdtrit

from kustream.ground.calibration import calibrate
from kustream.ground.groups import GroupTotals
from kustream.ground.ranking import OFFSET_ERROR_DB, is_attenuated, rank
from kustream.ground.words import verdict
from testbed.ground import simulated_volumes


def ranked(pairs):
    return rank(pairs, calibrate(pairs))


def swapped(volumes):
    other = volumes.copy()
    for prefix in ("", "pia_"):
        other[f"{prefix}official"], other[f"{prefix}kustream"] = (
            volumes[f"{prefix}kustream"],
            volumes[f"{prefix}official"],
        )
    return other


def test_swapping_the_corrections_changes_only_the_sign():
    pairs = simulated_volumes(1, overpasses=6, correlation_km=10, bias_db=(-4, 0))
    for volumes in pairs:  # The two differ in light rain too, and in what they call light.
        volumes["kustream"] += 0.3
        volumes["pia_kustream"] += np.random.default_rng(0).uniform(0, 2, len(volumes))
    mirrored = list(map(swapped, pairs))
    one, other = ranked(pairs), ranked(mirrored)
    assert (one.better, other.better, one.spans_overpasses) == ("kustream", "official", True)
    assert calibrate(pairs) == calibrate(mirrored) and one.count == other.count
    assert one.interval_db == pytest.approx([-end for end in reversed(other.interval_db)])


@pytest.mark.parametrize(
    ("seeds", "case"),
    [
        (100, {"overpasses": 1, "correlation_km": 15}),
        (10, {"overpasses": 6, "correlation_km": 15, "storm_error_db": 2}),
        (20, {"overpasses": 1, "correlation_km": 5, "bias_db": (-2, 2)}),
    ],
    ids=["correlated", "each storm its own error", "opposite biases"],
)
def test_equally_good_corrections_are_seldom_ranked(seeds, case):
    results = [ranked(simulated_volumes(seed, **case)) for seed in range(seeds)]
    assert all(result.interval_db for result in results)
    assert np.mean([result.better is not None for result in results]) <= 0.05


def test_the_interval_is_that_of_leaving_out_each_overpass_in_turn():
    pairs = simulated_volumes(3, overpasses=6, correlation_km=5, storm_error_db=3)
    for number, volumes in enumerate(pairs):
        volumes["radar_index"] = number % 2
        volumes["ground"] += number / 3
    calibrations = calibrate(pairs)

    def difference(kept, shift_db=0):
        errors = []
        for radar, calibration in calibrations.items():
            volumes = np.concatenate([one for one in kept if one["radar_index"][0] == radar])
            light, heavy = volumes[calibration.uses(volumes)], volumes[is_attenuated(volumes)]
            offset_db = np.mean(light["hb"].astype(float) - light["ground"]) + shift_db
            errors.append([heavy[name] - heavy["ground"] - offset_db for name in ("official", "kustream")])
        return np.diff(np.sqrt(np.mean(np.hstack(errors) ** 2, axis=1)))[0]

    counts = np.array([is_attenuated(volumes).sum() for volumes in pairs])
    deviation = np.sqrt(5) * np.std([difference(pairs[:out] + pairs[out + 1 :]) for out in range(6)])
    margin = deviation * stdtrit(counts.sum() ** 2 / (counts**2).sum() - 1, 0.975)
    shifted = [difference(pairs, shift_db) for shift_db in (-OFFSET_ERROR_DB, 0, OFFSET_ERROR_DB)]
    result = rank(pairs, calibrations)
    assert result.resampled == "overpasses"
    assert result.interval_db == pytest.approx((min(shifted) - margin, max(shifted) + margin), abs=1e-4)


def test_the_offset_follows_a_change_of_calibration_and_ignores_one_bad_correction():
    (volumes,) = simulated_volumes(2, overpasses=1, correlation_km=3)
    for name in ("ground", "zm_gas_corrected", "hb", "official", "kustream"):  # Rain on both sides of the threshold.
        volumes[name] += np.linspace(-10, 0, len(volumes))
    before = calibrate([volumes])[0]
    volumes["ground"] -= 8
    volumes["official"] += 3
    after = calibrate([volumes])[0]
    assert after.offset_db == pytest.approx(before.offset_db + 8, abs=0.01)
    # A threshold on the ground prefers its upward errors: by their variance, over the 5 dB of rain that lie above it.
    assert before.offset_db == pytest.approx(2 - 1.25 / 5, abs=0.1)
    assert np.isnan(calibrate([volumes[-20:]])[0].offset_db)


def test_it_says_why_it_cannot_rank():
    (volumes,) = simulated_volumes(1, overpasses=1, correlation_km=5, bias_db=(-4, 0))
    heavy, light = volumes[is_attenuated(volumes)], volumes[volumes["pia_official"] == 0]
    huddled = heavy.copy()
    huddled["latitude"] = huddled["longitude"] = 0
    for kept, reason in ((heavy[::20][:49], "That takes 50 volumes"), (huddled, "too close together")):
        pairs, totals = [np.concatenate([light, kept])], GroupTotals()
        totals.add(pairs[0], calibrate(pairs)[0])
        text = verdict(ranked(pairs), totals.as_json())
        assert ranked(pairs).better is None and "cannot rank" in text and reason in text
