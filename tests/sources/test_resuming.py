"""A transfer that breaks off is resumed only if the server still has the same file."""

from contextlib import contextmanager

import pytest

from kustream.core.errors import SourceError
from kustream.sources import retries
from kustream.sources.download import Download
from kustream.sources.source import Stream


@pytest.mark.parametrize(
    ("later", "revision", "offsets"),
    [(b"old content", "1", [0, 4]), (b"NEW CONTENT", "2", [0, 4, 0]), (b"NEW AND LONGER", "1", [0, 4, 0])],
    ids=["the same", "replaced by one of the same size", "longer"],
)
def test_two_versions_of_a_file_are_never_joined(later, revision, offsets, tmp_path, monkeypatch):
    def breaking_off():
        yield b"old "
        raise SourceError("the connection broke off")

    @contextmanager
    def open_at(offset):
        asked.append(offset)
        if len(asked) == 1:
            yield Stream(breaking_off(), 0, len(b"old content"), "1")
        else:
            yield Stream(iter([later[offset:]]), offset, len(later), revision)

    asked = []
    monkeypatch.setattr(retries, "FIRST_DELAY_SECONDS", 0.001)
    with (tmp_path / "file").open("w+b") as file:
        Download(file).run(open_at, lambda: None)
    assert ((tmp_path / "file").read_bytes(), asked) == (later, offsets)
