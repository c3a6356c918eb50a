"""Turn a product into the messages that announce it."""

import time
from typing import Any

import numpy as np

from kustream.core.matching.matches import MatchFlag
from kustream.correction.pipeline import version_warning
from kustream.formats.product import Product, product_name
from kustream.stream.bus.bus import Outgoing, Topic
from kustream.stream.bus.messages import Batch, Column, Notice, Summary, short_hash

BATCH_PROFILES = 512
"""About 810 kB."""


def result_messages(product: Product, notice: Notice) -> tuple[list[Outgoing], Summary]:
    """The batches for both result topics, and the summary that follows them.

    Their ids depend only on the job, the library and the settings, so doing a job twice repeats them.
    """
    attributes = product.attributes
    result_id = short_hash(
        notice.id, *(attributes[name] for name in ("library_id", "tiers", "tolerance", "constraint"))
    )
    common: dict[str, Any] = {
        "job": notice.id,
        **{name: attributes[name] for name in ("granule", "satellite", "library_id")},
        "synthetic": bool(attributes["synthetic"]),
        "replayed": notice.replay_run is not None,
        "replay_run": notice.replay_run,
    }
    is_matched = product["match_flag"] != MatchFlag.FALLBACK
    batches, ids = [], []
    for topic, rows in ((Topic.CORRECTED, np.flatnonzero(is_matched)), (Topic.FALLBACK, np.flatnonzero(~is_matched))):
        for number, start in enumerate(range(0, len(rows), BATCH_PROFILES)):
            part = rows[start : start + BATCH_PROFILES]
            columns = {name: Column.of(values[part]) for name, values in product.variables.items()}
            batch = Batch(id=f"{result_id}:{topic}:{number}", count=len(part), columns=columns, **common)
            batches.append(Outgoing(topic, batch.encode(), key=notice.id))
            ids.append(batch.id)
    warning = version_warning(attributes)
    summary = Summary(
        id=result_id,
        product=product_name(attributes["granule"]),
        profiles=len(product),
        corrected=int(is_matched.sum()),
        fallback=int((~is_matched).sum()),
        batches=ids,
        scans=attributes["scans"],
        bad_scans=attributes["bad_scans"],
        last_scan_time=attributes["last_scan_time"] if attributes["last_scan_time"] >= 0 else None,
        tiers=attributes["tiers"].split(","),
        tolerance=attributes["tolerance"],
        constraint=attributes["constraint"],
        warnings=[warning] if warning else [],
        arrived=notice.arrived,
        finished=time.time(),
        **common,
    )
    return batches, summary
