"""The reference is complete: every command has its exit statuses, and every environment variable is in the table."""

import ast
import re
import runpy
import subprocess
import sys
import tomllib

import pytest
import yaml

from kustream.cli.exit_statuses import EXIT_STATUSES
from testbed.needs import REPOSITORY
from testbed.site import kustream

REFERENCE = runpy.run_path(str(REPOSITORY / "docs" / "site" / "reference.py"))
COMMANDS = dict(REFERENCE["commands"]())


def plain(text):
    return " ".join(text.replace("`", "").split())


def test_exit_statuses_are_given_for_the_commands_and_no_others():
    assert sorted(EXIT_STATUSES) == sorted(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_and_the_site_give_a_commands_options_and_exit_statuses(name):
    command = COMMANDS[name]
    options = [option for parameter in command.params for option in parameter.opts if option.startswith("--")]
    assert list(EXIT_STATUSES[name]) == [0, 1, 2]
    for text in (command.get_help(command.context_class(command)), REFERENCE["command_section"](name, command)):
        words = plain(text)
        assert [part for part in (*options, *EXIT_STATUSES[name].values()) if plain(part) not in words] == []


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ("library info nothing", 2),
        ("library rollback nothing", 1),
        ("library build bad.HDF5 --out new", 1),
        ("correct empty --library library --out out", 2),
        ("correct bad.HDF5 --library nothing --out out", 2),
        ("correct bad.HDF5 --library library --out out", 1),
        ("evaluate empty --library library --out out", 2),
        ("evaluate bad.HDF5 --library library --out out", 1),
        ("fetch empty --list", 2),
        ("library build empty --out new", 2),
        ("plot bad.kustream.nc --out out.png", 1),
        ("explain bad.kustream.nc --library library --out out.png", 1),
        ("export bad.kustream.nc --granule bad.HDF5 --out out.HDF5", 1),
        ("status --config nothing.yaml", 2),
    ],
)
def test_the_statuses_are_as_the_reference_says(arguments, status, library, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "library").symlink_to(library)
    (tmp_path / "empty").mkdir()
    for name in ("bad.HDF5", "bad.kustream.nc"):
        (tmp_path / name).write_text("<html>")
    kustream(*arguments.split(), status=status)


def variables_read(source):
    """The name in each use of the environment. Where the code computes the name, the expression that gives it."""
    for node in ast.walk(ast.parse(source)):
        key = None
        if isinstance(node, ast.Call) and re.search(r"\b(environ\.\w+|getenv|server_url)$", ast.unparse(node.func)):
            key = node.args[0] if node.args else None
        elif isinstance(node, ast.Subscript) and ast.unparse(node.value).endswith("environ"):
            key = node.slice
        elif isinstance(node, ast.Compare) and ast.unparse(node.comparators[0]).endswith("environ"):
            key = node.left
        elif isinstance(node, ast.keyword) and node.arg == "envvar":
            key = node.value
        if key:
            yield key.value if isinstance(key, ast.Constant) else ast.unparse(key)


def test_the_table_has_exactly_the_environment_variables_that_are_read():
    rows = re.findall(r"^\| (`.*?) \| (.*?) \|", (REPOSITORY / "docs" / "environment.md").read_text(), re.MULTILINE)
    readers = {name: reader for names, reader in rows for name in re.findall(r"\w+", names)}
    folders = ("core", "kustream", "library_store", "stream")
    sources = [path.read_text() for folder in folders for path in (REPOSITORY / folder).rglob("*.py")]
    read = {name for source in sources if re.search("env|server_url", source) for name in variables_read(source)}
    computed = {"name", "variable"}  # The NAME in a Kafka setting's {env: NAME}, and the argument of `server_url`.
    assert read - computed == {name for name, reader in readers.items() if reader == "kustream"}
    in_compose = set(re.findall(r"(?<!\$)\$\{(\w+)", (REPOSITORY / "deploy" / "compose.yaml").read_text()))
    assert in_compose - read == {name for name, reader in readers.items() if reader == "Compose"}


def test_the_citation_file_is_valid_and_not_behind_the_release():
    path = REPOSITORY / "CITATION.cff"
    validator = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.citation-file-format"]
    subprocess.run([*validator, "--default-filetype", "yaml", path], check=True)
    release = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["version"]
    cited = yaml.safe_load(path.read_text())["version"]
    assert list(map(int, cited.split("."))) >= list(map(int, release.split(".")))
