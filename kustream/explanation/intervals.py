"""The two panels that set a profile's estimates side by side, each with its range: the PIAs and the rain rates."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from kustream.core.matching.matches import MatchFlag
from kustream.explanation.explanation import Explanation

OURS, OFFICIAL, _OTHER = "#d55e00", "#7b3294", "0.3"


class _Row(NamedTuple):
    label: str
    value: float
    low: float = np.nan
    high: float = np.nan
    """NaN beside a known `low` means that the value is only a lower bound."""
    colour: str = _OTHER
    is_envelope: bool = False


def draw_pias(axes: Axes, explanation: Explanation) -> None:
    """From the top: each piece of evidence, the estimates made of them, and the official value."""
    profile, flag = explanation.profile, explanation.flag
    labels = {
        "pia_hb": "plain HB",
        "pia": f"{flag.name.lower()} tier" if flag else "fallback",
        "pia_library": "library",
        "pia_srt": "surface echo",
        "pia_best": "best estimate",
    }
    rows = []
    for name, label in labels.items():
        row = _row(profile, name, f"{label} ({name})", OURS if name == explanation.followed else _OTHER)
        if name == "pia" and flag == MatchFlag.ENVELOPE:
            row = row._replace(label=f"{row.label};\nnot a 90% interval", is_envelope=True)
        rows.append(row)
    if (added := profile.get("pia_beam_filling", 0)) > 0:
        rows.append(_Row("with beam filling (Ze − Zm)", profile[explanation.followed] + added, colour=OURS))
    if explanation.official:
        rows.append(_Row("official (piaFinal)", explanation.official.pia, colour=OFFICIAL))
    axes.set(title="PIA; Ze follows the orange", xlabel="dB (bars are 90% intervals)")
    _draw_rows(axes, rows, digits=2)


def draw_rain_rates(axes: Axes, explanation: Explanation) -> None:
    rows = [
        _row(explanation.profile, "rain_rate_near_surface", "near the\nsurface", OURS),
        _row(explanation.profile, "rain_rate_surface", "at the\nground", OURS),
    ]
    if explanation.official:
        rows.append(_Row("official, near\nthe surface", explanation.official.rain_rate, colour=OFFICIAL))
    axes.set(title="Rain rate", xlabel="mm/h")
    _draw_rows(axes, rows, digits=1)
    axes.set_xlim(left=0)


def say(axes: Axes, text: str) -> None:
    """Fill a panel that has nothing to show."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", color="0.4")
    axes.set(xticks=[], yticks=[])


def _row(profile: dict[str, Any], name: str, label: str, colour: str) -> _Row:
    value, low, high = (profile.get(name + end, np.nan) for end in ("", "_low", "_high"))
    return _Row(label, value, low, high, colour)


def _draw_rows(axes: Axes, rows: list[_Row], digits: int) -> None:
    rows = [row for row in rows if np.isfinite(row.value)]
    if not rows:
        say(axes, "the product has none")
        return
    for y, row in enumerate(rows):
        is_bound = np.isfinite(row.low) and np.isnan(row.high)
        ends = [row.low, row.value if is_bound else row.high]
        line: dict[str, Any] = {"ls": ":", "lw": 1.5, "marker": "|"} if row.is_envelope else {"lw": 3, "alpha": 0.5}
        axes.plot(ends, [y, y], color=row.colour, solid_capstyle="butt", **line)
        axes.plot(row.value, y, ">" if is_bound else "o", color=row.colour)
    axes.set_yticks(range(len(rows)), [row.label for row in rows], fontsize=9)
    axes.set_ylim(len(rows) - 0.6, -0.8)
    axes.margins(x=0.08)
    left, right = axes.get_xlim()
    for y, row in enumerate(rows):
        # A label near either edge runs towards the middle, so that it stays inside the panel.
        side = ("left", "center", "right")[min(int(3 * (row.value - left) / (right - left)), 2)]
        axes.annotate(_text(row, digits), (row.value, y), (0, 6), textcoords="offset points", ha=side, fontsize=9)


def _text(row: _Row, digits: int) -> str:
    value, low, high = (f"{number:.{digits}f}" for number in (row.value, row.low, row.high))
    if np.isnan(row.low):
        return value
    if np.isnan(row.high):
        return f"{value} or more"
    if row.is_envelope:
        return f"{value} (edges {low} and {high})"
    return f"{value} ({low} to {high})"
