"""Packages that only some users need."""

import importlib
from typing import Any

from kustream.core.errors import ConfigError


class MissingExtra(ConfigError, ImportError):
    """An optional package is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(f"{purpose} needs {module}; install it with: pip install 'kustream[{extra}]'") from error
