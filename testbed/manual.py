"""Run a page's examples. A `console` block is a transcript; an `sh` block installs or deploys, and is not run."""

import re
import subprocess

_RUN_NAME = r"\d{8}T\d{6}Z[\w-]*"
SHOWN_FOLDER = "/srv/radar"


def blocks(page, *languages):
    """Each as (language, text, the `text` block that directly follows it)."""
    pattern = rf"^```({'|'.join(languages)})\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)


def commands(transcript):
    """Each command with the output shown under it."""
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", transcript, re.MULTILINE)


def is_shown(shown, printed):
    """Whether the output is the one shown, but for words with digits, such as times and ids. `...` is any text."""

    def plain(text):
        return " ".join(re.sub(r"[\w.,:+-]*\d[\w.,:+-]*(?<![.,:])", "#", text.replace("...", " … ")).split())

    parts = (re.escape(part.strip()) for part in plain(shown).split("…"))
    return re.fullmatch(".*".join(parts), plain(printed)) is not None


class Shell:
    def __init__(self, folder):
        self._folder, self._replay = folder, ""

    def run(self, command):
        """What it prints. A replay's name in the manual stands for that of the latest real one."""
        command = re.sub(_RUN_NAME, self._replay, command)
        done = subprocess.run(["bash", "-c", command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        status = re.search(r"# exits with (\d)", command)
        assert done.returncode == (int(status[1]) if status else 0), f"{command}\n{done.stdout}"
        self._replay = max([self._replay, *re.findall(_RUN_NAME, done.stdout)])
        return done.stdout.replace(str(self._folder), SHOWN_FOLDER)
