"""Turn a product into the messages that announce it."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.matches import MatchFlag
from kustream.correction.pipeline import warnings_of
from kustream.products.product import Product
from kustream.stream.bus.bus import MAX_MESSAGE_BYTES, Outgoing, Topic
from kustream.stream.bus.messages import Batch, Column, Notice, Summary, short_hash

BATCH_PROFILES = 512
"""About 830 kB."""


class Results:
    """Message ids depend only on the job, the library and the settings, so doing a job twice repeats them."""

    def __init__(self, product: Product, notice: Notice) -> None:
        self._product, self._notice, attributes = product, notice, product.attributes
        settings = [attributes[name] for name in ("library_id", "tiers", "tolerance", "constraint")]
        # Beam filling enters only when it is off, so that a job redone across an upgrade repeats its ids.
        self._id = short_hash(notice.id, *settings, *([] if attributes["beam_filling"] else ["no beam filling"]))
        self._is_matched = product["match_flag"] != MatchFlag.FALLBACK
        self._common: dict[str, Any] = {
            "job": notice.id,
            **{name: attributes[name] for name in ("granule", "satellite", "library_id")},
            "synthetic": bool(attributes["synthetic"]),
            "replayed": notice.replay_run is not None,
            "replay_run": notice.replay_run,
        }

    def batches(self, max_bytes: int = MAX_MESSAGE_BYTES, sent: frozenset[str] = frozenset()) -> dict[str, Outgoing]:
        """The batches of both result topics by their ids, less those `sent`. One over `max_bytes` goes in halves."""

        def fitted(topic: Topic, name: str, rows: Array) -> Iterator[tuple[str, Outgoing]]:
            if name in sent:
                return
            columns = {variable: Column.of(values[rows]) for variable, values in self._product.items()}
            value = Batch(id=name, count=len(rows), columns=columns, **self._common).encode()
            if len(value) <= max_bytes or len(rows) == 1:
                yield name, Outgoing(topic, value, key=self._notice.id)
            else:
                for number, half in enumerate(np.array_split(rows, 2)):
                    yield from fitted(topic, f"{name}.{number}", half)

        batches: dict[str, Outgoing] = {}
        for topic, is_own in ((Topic.CORRECTED, self._is_matched), (Topic.FALLBACK, ~self._is_matched)):
            rows = np.flatnonzero(is_own)
            for number, start in enumerate(range(0, len(rows), BATCH_PROFILES)):
                batches.update(fitted(topic, f"{self._id}:{topic}:{number}", rows[start : start + BATCH_PROFILES]))
        return batches

    def summary(self, product_name: str, batches: list[str], answers: str) -> Summary:
        """To follow the batches. It `answers` the notice of that id."""
        attributes = self._product.attributes
        first, last = attributes["first_scan_time"], attributes["last_scan_time"]
        return Summary(
            id=self._id,
            notice=answers,
            uri=self._notice.uri,
            product=product_name,
            profiles=len(self._product),
            corrected=int(self._is_matched.sum()),
            fallback=int((~self._is_matched).sum()),
            batches=batches,
            **{name: attributes[name] for name in ("scans", "bad_scans", "tolerance", "constraint")},
            first_scan_time=first if first >= 0 else None,
            last_scan_time=last if last >= 0 else None,
            beam_filling=bool(attributes["beam_filling"]),
            tiers=attributes["tiers"].split(","),
            warnings=warnings_of(attributes),
            arrived=self._notice.arrived,
            finished=time.time(),
            **self._common,
        )
