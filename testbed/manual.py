"""Run a page's examples, and compare what they print with what the page shows.

A `console` block is a transcript, a `pycon` block a Python session, and a `python` block a program whose output is in
the `text` block after it. An `sh` block installs or deploys, and is not run.
"""

import difflib
import doctest
import io
import math
import re
import shlex
import subprocess
from contextlib import redirect_stdout
from dataclasses import dataclass

SHOWN_FOLDER = "/srv/radar"
_RUN_NAME = r"\d{8}T\d{6}Z[\w-]*"
_VARYING = {
    "RUN": _RUN_NAME,
    # The examples' granules were all observed before 2026, so a later time is the time of the run.
    "NOW": r"20(?:2[6-9]|[3-9]\d)-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?",
    "ID": r"\b(?:[0-9a-f]{16}){1,4}\b(?<!\.\d{16})",
    "ADDRESS": r"127\.0\.0\.1:\d+",
}
_SHORTENED_ID = r"\b[0-9a-f]{8}\.\.\."
_LONG_DECIMAL = r"(?<![\d.])(\d+\.\d{5,})"
"""Its last digits depend on the processor."""
_NUMBER = r"(\d(?:[\d,.]*\d)?)"


@dataclass
class Example:
    language: str
    code: str
    shown: str
    start: int
    """Where `shown` begins in the page. It is -1 for a program with no `text` block."""

    @property
    def command(self):
        return f"python -c {shlex.quote(self.code)}" if self.language == "python" else self.code


def examples(page):
    """In the page's order. A `yaml` block counts as an example that prints nothing."""
    pattern = r"^```(console|pycon|python|yaml)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    prompts = {
        "console": r"^\$ (.*)\n((?:(?!\$ ).*\n)*)",
        "pycon": r"^(>>> .*\n(?:\.\.\. .*\n)*)((?:(?!>>> ).*\n)*)",
    }
    for block in re.finditer(pattern, page.read_text(), re.DOTALL | re.MULTILINE):
        if block[1] in prompts:
            for found in re.finditer(prompts[block[1]], block[2], re.MULTILINE):
                yield Example(block[1], found[1], found[2], block.start(2) + found.start(2))
        else:
            yield Example(block[1], block[2], block[3] or "", block.start(3))


def is_shown(shown, printed):
    """Whether this is the output shown, number for number. `...` stands for any text, and ids and times may differ."""
    shown = _masked(re.sub(_SHORTENED_ID, "...", shown))
    found = re.fullmatch(_pattern(shown, _LONG_DECIMAL), _masked(printed))
    pairs = zip(re.findall(_LONG_DECIMAL, shown), found.groups(), strict=True) if found else ()
    return bool(found) and all(math.isclose(float(ours), float(real), rel_tol=1e-4) for ours, real in pairs)


def _masked(text):
    for name, pattern in _VARYING.items():
        text = re.sub(pattern, f"<{name}>", text)
    return " ".join(text.split())


def _pattern(shown, free):
    """A regular expression for `shown`, with a group for each number that `free` matches."""
    parts = []
    for part in shown.split("..."):
        pieces = re.split(free, part.strip())
        text = "".join(_NUMBER if place % 2 else re.escape(piece) for place, piece in enumerate(pieces))
        # `...` must not stand for some of a number's digits.
        before = r"(?<!\d)(?<!\d[,.])" if part.strip()[:1].isdigit() else ""
        after = r"(?![,.]?\d)" if part.strip()[-1:].isdigit() else ""
        parts.append(before + text + after)
    return ".*".join(parts)


def updated(shown, printed):
    """The real output, shortened with `...` as `shown` is, if that can be done."""
    lines, left = [], printed.splitlines()
    for line in shown.splitlines():
        if line.strip() != "..." and left:
            real = max(left, key=lambda real: _likeness(line, real))
            left = left[left.index(real) + 1 :]
            line = line if is_shown(line, real) else _with_numbers_of(line, real)
        lines.append(f"{line}\n")
    return "".join(lines) if is_shown("".join(lines), printed) else printed


def _likeness(line, real):
    words = (re.sub(_NUMBER, "#", _masked(text)) for text in (line, real))
    return is_shown(line, real), difflib.SequenceMatcher(None, *words, autojunk=False).ratio()


def _with_numbers_of(line, real):
    line = re.sub(_SHORTENED_ID, "...", line)
    if "..." not in line or not (found := re.fullmatch(_pattern(line, _NUMBER), real.strip())):
        return real
    numbers = iter(found.groups())
    return re.sub(_NUMBER, lambda _: next(numbers), line)


def rewrite(page, corrections):
    """Put each (example, what it printed) into the page."""
    text = page.read_text()
    for example, printed in sorted(corrections, key=lambda pair: -pair[0].start):
        assert example.start >= 0, f"{page.name}: add a `text` block for the output of\n{example.code}"
        text = text[: example.start] + updated(example.shown, printed) + text[example.start + len(example.shown) :]
    page.write_text(text)


class Shell:
    """Runs examples in the current folder. `stand_ins` maps what the manual says to what is really used."""

    def __init__(self, folder, stand_ins=()):
        self._folder, self._stand_ins, self._replay, self._session = folder, dict(stand_ins), "", {}

    def run(self, example):
        """What it prints. A replay's name in the manual stands for that of the latest real one."""
        if example.language == "pycon":
            return self._run_in_session(example.code)
        command = re.sub(_RUN_NAME, self._replay, example.command)
        for said, real in self._stand_ins.items():
            command = command.replace(said, real)
        done = subprocess.run(["bash", "-c", command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        status = re.search(r"# exits with (\d)", command)
        assert done.returncode == (int(status[1]) if status else 0), f"{command}\n{done.stdout}"
        self._replay = max([self._replay, *re.findall(_RUN_NAME, done.stdout)])
        printed = done.stdout.replace(str(self._folder), SHOWN_FOLDER)
        for said, real in self._stand_ins.items():
            printed = printed.replace(real, said)
        return printed

    def _run_in_session(self, code):
        statement = doctest.DocTestParser().get_examples(code)[0].source
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(statement, "<manual>", "single"), self._session)
        return printed.getvalue()
