"""Read a YAML file within limits on its size, depth and aliases. Every refusal is one line, and quotes no value."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from kustream.core.errors import ConfigError
from kustream.system.files import printable

MAX_BYTES = 256_000
MAX_DEPTH = 20
MAX_VALUES = 5_000
"""Keys, values, lists and sections. The example configuration has about 100, three levels deep, in 2 kB."""

_HINTS = {"'\\t'": "; use spaces, not tabs", "'`'": "; remove any ``` lines that were copied with the text"}


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """PyYAML would let a repeated key silently win."""
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise _refusal(f"the key `{printable(key.value, 100)}` is repeated", key)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        if node.tag == "tag:yaml.org,2002:int" and re.fullmatch(r"0\d+", str(node.value)):
            return node.value  # YAML would read 030 as the octal number 24.
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, AttributeError):  # PyYAML trusts a value to fit its type.
            raise _refusal(f"an impossible {node.tag.rpartition(':')[2]}", node) from None


def _refusal(problem: str, node: yaml.Node) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def read_yaml(path: Path) -> Any:
    """Raises `ConfigError`."""
    text = _read_text(path)
    try:
        _check_limits(text, path)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line, problem = error.problem_mark.line + 1 if error.problem_mark else 1, str(error.problem)
        hint = next((hint for character, hint in _HINTS.items() if character in problem), "")
        raise ConfigError(f"{path}, line {line}: not valid YAML: {printable(problem, 200)}{hint}") from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise ConfigError(f"{path}: not valid YAML: it holds a control character or an impossible escape") from None


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the configuration {path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is larger than {MAX_BYTES // 1000} kB, the limit for a configuration")
    try:
        # JSON's rule tells UTF-8, -16 and -32 apart, with or without a byte-order mark.
        return raw.decode(json.detect_encoding(raw)).replace("\N{NO-BREAK SPACE}", " ")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ConfigError(f"{path}, line {line}: not UTF-8 or UTF-16 text; save the file as UTF-8") from None


@dataclass
class _Size:
    """Of a value, with every alias in it written out."""

    values: int = 1
    characters: int = 0
    depth: int = 0


def _check_limits(text: str, path: Path) -> None:
    """Measure the document from the parser's events, before anything is built: that needs no recursion."""
    total = _Size(values=0)
    anchors: dict[str | None, _Size] = {}
    unclosed: list[tuple[str | None, _Size]] = []
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionEndEvent):
            unclosed.pop()
        if not isinstance(event, yaml.NodeEvent):
            continue
        where = f"{path}, line {event.start_mark.line + 1 if event.start_mark else 1}"
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in unclosed):
                raise ConfigError(f"{where}: an alias refers to a value that contains it")
            size = anchors.get(event.anchor, _Size())  # The loader reports an unknown one.
        else:
            size = _Size(characters=len(event.value)) if isinstance(event, yaml.ScalarEvent) else _Size(depth=1)
            anchors[event.anchor] = size
        for levels, outer in enumerate([*(outer for _, outer in reversed(unclosed)), total], 1):
            outer.values += size.values
            outer.characters += size.characters
            outer.depth = max(outer.depth, size.depth + levels)
        if len(unclosed) + size.depth > MAX_DEPTH:
            raise ConfigError(f"{where}: nested more than {MAX_DEPTH} levels deep, the limit for a configuration")
        if total.values > MAX_VALUES or total.characters > MAX_BYTES:
            limit = f"{MAX_VALUES:,} values" if total.values > MAX_VALUES else f"{MAX_BYTES // 1000} kB"
            raise ConfigError(f"{where}: more than {limit}, with aliases written out: the limit for a configuration")
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, size))
