"""Load a configuration file, with errors that name the key and never quote a value, which may be a secret."""

import difflib
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from kustream.core.errors import ConfigError
from kustream.stream.config.config import Config, Section
from kustream.stream.config.yaml_file import read_yaml
from kustream.system.files import printable

_MISTAKES_SHOWN = 5


def load_config(path: Path) -> Config:
    """Read and check a configuration. Relative paths in it are relative to the file."""
    path = path.expanduser()
    content = read_yaml(path)
    if not isinstance(content, dict):
        raise ConfigError(f"{path} must hold `key: value` lines, such as `inbox: incoming`")
    if content.get("kafka", {}) is None:
        content["kafka"] = {}  # An empty section must not silently select the other bus.
    given = {key: value for key, value in content.items() if value is not None or key not in Config.model_fields}
    try:
        return Config.model_validate(given, context={"folder": path.absolute().parent})
    except ValidationError as error:
        mistakes = [_explain(mistake) for mistake in error.errors()[:_MISTAKES_SHOWN]]
        if (others := error.error_count() - _MISTAKES_SHOWN) > 0:
            mistakes.append(f"and {others:,} more")
        raise ConfigError(f"{path}: {'; '.join(mistakes)}") from None


def _explain(error: Any) -> str:
    key = printable(".".join(map(str, error["loc"])), 100)
    if error["type"] in ("extra_forbidden", "invalid_key"):
        return f"unknown key `{key}`{suggestion(key, _keys(Config))}"
    if error["type"] == "missing":
        return f"the key `{key}` is missing"
    if error["type"] == "model_type":
        inside = [known for known in _keys(Config) if known.startswith(f"{key}.")]
        return f"`{key}` must be a section, with keys such as `{inside[0]}`"
    if error["type"] == "path_type":
        return f"`{key}`: must name a folder"
    return f"{f'`{key}`: ' if key else ''}{printable(error['msg'].removeprefix('Value error, '), 300)}"


def suggestion(key: str, known: Iterable[str]) -> str:
    """The likeliest of `known` for a misspelt or misplaced key, as the end of a sentence."""
    known, key = list(known), key.lower()
    misplaced = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    close = misplaced or difflib.get_close_matches(key, known, n=1)
    return f" (did you mean `{close[0]}`?)" if close else ""


def _keys(section: type[Section], prefix: str = "") -> Iterable[str]:
    for name, field in section.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from _keys(kind, f"{prefix}{name}.")
