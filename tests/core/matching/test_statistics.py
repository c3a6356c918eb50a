import numpy as np
import pytest

from kustream.core.matching import intervals, local_fit, training_set
from kustream.core.matching.holdout import ScanIds, held_out
from kustream.core.standards import RECORD


def test_held_out_samples_exclude_exactly_the_neighbourhood():
    sample = np.zeros(80, RECORD)
    sample["source"], sample["scan"] = np.arange(80) // 40, np.arange(80) % 40
    scan_ids = ScanIds(np.array([0, 0, 1, 2]), np.array([20, 500, 0, 20]))
    kept = {row: usable for rows, usable in held_out(scan_ids, sample) for row in rows}
    assert [len(kept[row]) for row in range(4)] == [63, 80, 71, 80]
    assert set(kept[0]["scan"][kept[0]["source"] == 0]) == {*range(12), *range(29, 40)}


def predicted(lines, terms):
    knots, shares = local_fit.knots_around(terms[:, 0])
    return local_fit.predict(lines[knots], shares, terms)


def random_terms(count, rng):
    return np.column_stack([rng.uniform(-3, 0, count), rng.uniform(0, 1, (count, 5))])


def test_the_lines_follow_a_curve_and_give_the_mean_not_the_median():
    rng = np.random.default_rng(0)
    terms, new = random_terms(50_000, rng), random_terms(200, rng)
    law = lambda x: 2 + 0.1 * x[:, 0] ** 2 + 0.3 * x[:, 2]  # noqa: E731
    lines = local_fit.fit_lines(terms, law(terms) + rng.normal(0, 0.5, len(terms)))
    assert predicted(lines, new) == pytest.approx(law(new) + 0.5**2 / 2, abs=0.07)


def test_a_line_does_not_run_wild_outside_its_standards():
    terms = random_terms(500, np.random.default_rng(0))
    lines = local_fit.fit_lines(terms, 1 + terms[:, 2] + 0.1 * terms[:, 0])
    assert predicted(lines, np.array([[9, 0.5, 99, 0.5, 0.5, 0.5]])) == pytest.approx(2, abs=0.05)


def test_an_absurd_standard_is_bounded():
    assert np.exp(local_fit.log_ratio(np.array([5, 1e-9]), np.array([1e-9, 1]))) == pytest.approx([50, 0.2])


def test_the_spread_follows_errors_that_change_with_zeta_and_counts_the_storms():
    rng = np.random.default_rng(0)
    first_term = rng.uniform(-3, 0, 20_000)
    errors = rng.normal(0, np.where(first_term < -1.5, 0.4, 0.1))
    spread = intervals.measure_spread(first_term, errors, np.arange(20_000) % 4)[np.isin(local_fit.KNOTS, [-2.5, -0.5])]
    for side in ("below", "above"):
        assert spread[side] == pytest.approx([0.66, 0.165], rel=0.1)
    assert spread["novelty"] == pytest.approx(1 / 4, abs=0.01)


def test_with_too_few_errors_the_interval_is_that_of_an_unseen_storm():
    assert not intervals.measure_spread(np.zeros(18), np.ones(18), np.zeros(18, int))["above"].any()
    _, low, high = intervals.interval(np.array([0.2, 3.0]), *np.zeros((2, 2)), np.ones(2), np.zeros(2))
    assert low == pytest.approx([0.08, 1.01], abs=0.01) and high == pytest.approx([0.51, 12.8], abs=0.1)


def test_thinning_keeps_all_of_the_rare_heavy_rain():
    records = np.zeros(10_000, RECORD)
    records["features"][:, 0] = np.where(np.arange(10_000) % 100, -3, 0)
    kept = records[training_set.thin(records)]["features"][:, 0]
    assert ((kept == 0).sum(), (kept < 0).sum()) == (100, training_set.PER_STRATUM)
