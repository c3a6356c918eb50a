"""The objects behind the public names."""

from kustream._compare import compare as compare
from kustream._correct import correct as correct
from kustream._fetch import fetch as fetch
from kustream._fetch import list_granules as list_granules
from kustream._products import explain as explain
from kustream._products import export as export
from kustream._products import open_products as open_products
from kustream.core.attenuation import Coefficients as Coefficients
from kustream.core.attenuation import PowerLaw as PowerLaw
from kustream.core.errors import ConfigError as ConfigError
from kustream.core.errors import GranuleError as GranuleError
from kustream.core.errors import KustreamError as KustreamError
from kustream.core.errors import KustreamWarning as KustreamWarning
from kustream.core.errors import LibraryError as LibraryError
from kustream.core.errors import LoginError as LoginError
from kustream.core.errors import SourceError as SourceError
from kustream.library_store.build import BuildReport as BuildReport
from kustream.library_store.build import build_library as build_library
from kustream.library_store.library import Library as Library
from kustream.library_store.library import open_library as open_library
from kustream.products.product import Product as Product
from kustream.products.product import read_product as read_product
from kustream.system.version import kustream_version

__version__ = kustream_version()
