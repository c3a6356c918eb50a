"""Rule out standards for the envelope search in C. `_prefilter.c` is built only where the install finds a compiler."""

import functools
import importlib
from collections.abc import Iterator
from types import ModuleType

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching import envelope
from kustream.core.matching.envelope_index import BOX, OUTLINE
from kustream.core.matching.kdtree import Forest
from kustream.core.standards import Standards

try:
    compiled: ModuleType | None = importlib.import_module("kustream.core.matching._prefilter")
except ImportError:
    compiled = None

QUERY = np.dtype(
    [
        *((name, "<i4") for name in ("root", "start", "clean_bins", "reach", "stretch")),
        ("box", "<i2", (BOX.bins,)),
        ("outline", "<i2", (OUTLINE.bins,)),
    ]
)
"""`start` is its offset in the columns, `reach` is in levels, and the last two are its probes, -1 in the clutter."""
PAIR = np.dtype([("query", "<i4"), ("row", "<i4"), ("largest", "<i4")])
"""`largest` is max|ΔZm| in levels."""

_PIA_STEPS_DB = np.arange(1, 513) / 4


def close_pairs(
    queries: Array, columns: Array, beta: Array, tolerance: float, standards: Standards, index: Forest, outlines: Array
) -> Iterator[Array]:
    """Arrays of `PAIR`, among which is each query's best standard if that is within its reach.

    `queries` is (query,) of `QUERY`, whose `stretch` is filled in here. `beta` is (query,).
    """
    assert compiled
    betas, law = np.unique(beta, return_inverse=True)
    queries["stretch"] = law * len(_PIA_STEPS_DB)
    stretches = np.array([_stretches(own, tolerance) for own in betas.tolist()])
    library = index.child, index.span, index.box, index.item, index.row, outlines, standards.records, standards.columns
    done = 0
    while done < len(queries):
        done, pairs = compiled.prefilter(done, *library, queries, columns, stretches)
        yield np.frombuffer(pairs, PAIR)


@functools.lru_cache(16)
def _stretches(beta: float, tolerance: float) -> Array:
    """For a standard whose PIA is under each step: how many times further away another may lie, and still win.

    δ falls as the PIA rises, so this is the widest δ over that of the step.
    """
    betas = np.full(len(_PIA_STEPS_DB), beta)
    stretches: Array = envelope.widest_delta(betas, tolerance) / envelope.edges(_PIA_STEPS_DB, betas, tolerance)[
        0
    ].clip(1e-30)
    return stretches
