"""The rain rate against measured drop sizes: python -m benchmarks.disdrometers FILE.csv

The file has the columns site, ze_dbz, k_db_per_km and rain_mm_per_h. Each minute's ε comes from its own k and Ze.
"""

import sys

import numpy as np

from kustream.core.attenuation import PUBLISHED
from kustream.core.estimate import Z_90
from kustream.core.profiles import RainClass
from kustream.core.rain_rate import RELATION_ERROR, rain_rate, relation_at

CONVECTIVE_ABOVE_DBZ = 39
"""A disdrometer has no profile to classify."""


def scores(path):
    """By site and estimator, in %: the total's error, the mean absolute error over the mean, and the share in range."""
    minutes = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    ze, truth = minutes["ze_dbz"], minutes["rain_mm_per_h"]
    rain_class = np.where(ze > CONVECTIVE_ABOVE_DBZ, RainClass.CONVECTIVE, RainClass.STRATIFORM_BB)
    nodes = np.tile([100, 138, 140, 143, 175], (len(ze), 1))
    usual_k = PUBLISHED.alpha(rain_class, nodes)[:, -1] * 10 ** (PUBLISHED.beta(rain_class) * ze / 10)
    relation = relation_at(rain_class, nodes, nodes[:, -1])
    rates = {
        "kustream": rain_rate(ze, minutes["k_db_per_km"] / usual_k, relation, 0 * ze),
        "ε = 1": rain_rate(ze, np.ones(len(ze)), relation, 0 * ze),
        "Z = 200·R^1.6": (10 ** (ze / 10) / 200) ** (1 / 1.6),
    }

    def score(rate, true):
        inside = np.abs(np.log(rate / true)) < Z_90 * RELATION_ERROR
        return 100 * np.array([rate.sum() / true.sum() - 1, np.abs(rate - true).sum() / true.sum(), inside.mean()])

    sites = {str(site): minutes["site"] == site for site in np.unique(minutes["site"])}
    return {
        site: {name: score(rate[rows], truth[rows]) for name, rate in rates.items()} for site, rows in sites.items()
    }


if __name__ == "__main__":
    for site, estimators in scores(sys.argv[1]).items():
        for name, (total, absolute, inside) in estimators.items():
            print(f"{site:<12}{name:<15} total {total:+.0f}%, absolute error {absolute:.0f}%, in range {inside:.0f}%")
