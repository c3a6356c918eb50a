"""Correct the GPM Ku-band radar for rain attenuation over land.

    import kustream

    product = kustream.correct("granule.HDF5", "library")
    product.write("products")

The names in `__all__` are the public API, and everything in the subpackages is private. Read `_api.py` first: it holds
the objects behind those names, which this file loads on first use. `core`, `library_store` and `stream` are links to
the folders of those names at the top of the repository.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kustream._api import *  # noqa: F403

__all__ = [  # noqa: F405
    "BuildReport",
    "Coefficients",
    "ConfigError",
    "GranuleError",
    "KustreamError",
    "KustreamWarning",
    "Library",
    "LibraryError",
    "LoginError",
    "PowerLaw",
    "Product",
    "SourceError",
    "__version__",
    "build_library",
    "compare",
    "correct",
    "explain",
    "export",
    "fetch",
    "list_granules",
    "open_library",
    "open_products",
    "read_product",
]


def __getattr__(name: str) -> Any:
    # NumPy and HDF5 load on first use, so that `kustream --help` does not wait for them.
    if name not in __all__:
        raise AttributeError(f"module 'kustream' has no attribute {name!r}")
    from kustream import _api

    return getattr(_api, name)


def __dir__() -> list[str]:
    return __all__
