"""Load a configuration file, with errors that name the key and never quote a value, which may be a secret."""

import difflib
import json
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from kustream.core.errors import ConfigError
from kustream.stream.config.config import Config, Section
from kustream.system.files import printable


class _Loader(yaml.SafeLoader):
    """PyYAML lets a repeated key silently win."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key `{key.value}` is repeated", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def load_config(path: Path) -> Config:
    """Read and check a configuration. Relative paths in it are relative to the file."""
    path = path.expanduser()
    content = _parse(path)
    if not isinstance(content, dict):
        raise ConfigError(f"{path} must hold `key: value` lines, such as `inbox: incoming`")
    if content.get("kafka", {}) is None:
        content["kafka"] = {}  # An empty section must not silently select the other bus.
    given = {key: value for key, value in content.items() if value is not None or key not in Config.model_fields}
    try:
        return Config.model_validate(given, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise ConfigError(f"{path}: {'; '.join(map(_explain, error.errors()))}") from None


def _parse(path: Path) -> Any:
    try:
        raw = path.read_bytes()
        # JSON's rule tells UTF-8, -16 and -32 apart, with or without a byte-order mark.
        text = raw.decode(json.detect_encoding(raw))
        return yaml.load(text.replace("\N{NO-BREAK SPACE}", " "), _Loader)
    except OSError as error:
        raise ConfigError(f"cannot read the configuration {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ConfigError(f"{path}, line {line}: not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; use spaces, not tabs" if "\\t" in str(error.problem) else ""
        raise ConfigError(f"{path}, line {line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError):
        raise ConfigError(f"{path}: not valid YAML: it holds a control character or an impossible date") from None


def _explain(error: Any) -> str:
    key = printable(".".join(map(str, error["loc"])))
    if error["type"] in ("extra_forbidden", "invalid_key"):
        return f"unknown key `{key}`{suggestion(key, _keys(Config))}"
    if error["type"] == "missing":
        return f"the key `{key}` is missing"
    if error["type"] == "model_type":
        inside = [known for known in _keys(Config) if known.startswith(f"{key}.")]
        return f"`{key}` must be a section, with keys such as `{inside[0]}`"
    if error["type"] == "path_type":
        return f"`{key}`: must name a folder"
    return f"{f'`{key}`: ' if key else ''}{error['msg'].removeprefix('Value error, ')}"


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
