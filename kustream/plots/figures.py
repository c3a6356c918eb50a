"""A figure that needs no display and no pyplot, and how it is saved."""

import io
from pathlib import PurePath

from matplotlib.figure import Figure

from kustream.core.errors import ConfigError
from kustream.sources.outputs import OutputFile

_FORMATS = ("png", "svg", "pdf")


class Picture(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    @classmethod
    def titled(cls, title: str, size: tuple[float, float], *, is_synthetic: bool) -> "Picture":
        figure = cls(figsize=size, layout="constrained")
        figure.suptitle(f"{'SYNTHETIC  ' if is_synthetic else ''}{title}", parse_math=False, fontsize=11)
        return figure

    def _repr_png_(self) -> bytes:
        return _encoded(self, "png")


def picture_format(out: OutputFile) -> str:
    """The one that the file's name asks for. A picture that kustream names is a PNG."""
    if (form := PurePath(out.name or "picture.png").suffix.lower().lstrip(".")) not in _FORMATS:
        raise ConfigError(f"{out.location}: the picture's name must end in .png, .svg or .pdf")
    return form


def save(figure: Figure, out: OutputFile) -> list[str]:
    """Returns warnings."""
    return out.write(_encoded(figure, picture_format(out)))


def _encoded(figure: Figure, form: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=100)
    return buffer.getvalue()
