import numpy as np

from kustream.evaluation.histograms import EDGES, add_histograms
from kustream.evaluation.running_totals import RunningTotals


def test_missed_and_extreme_rain_is_counted_at_the_ends_but_dry_and_unknown_pairs_are_not():
    totals = RunningTotals()
    official, ours = np.array([[50, 0], [1000, 5], [0, 0], [np.nan, 3], [3, np.nan]]).T
    add_histograms(totals, "land", dict.fromkeys(EDGES, ours), official, official)
    for name, edges in EDGES.items():
        cells = np.argwhere(totals.sums["histogram", "land", name]).tolist()
        assert cells == [[np.digitize(50, edges) - 1, 0], [len(edges) - 2, np.digitize(5, edges) - 1]]
