"""How an object shows itself in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape


def html_card(
    title: str, facts: Iterable[Sequence[object]], folded_title: str, folded: Iterable[Sequence[object]]
) -> str:
    """A title, a table of facts, and a longer table that opens on a click. All text is escaped: it comes from files."""

    def table(rows: Iterable[Sequence[object]]) -> str:
        lines = ("".join(f'<td style="text-align:left">{escape(str(cell))}</td>' for cell in row) for row in rows)
        return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"

    more = f"<details><summary>{escape(folded_title)}</summary>{table(folded)}</details>"
    return f"<div><b>{escape(title)}</b>{table(facts)}{more}</div>"
