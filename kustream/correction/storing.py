"""Where the worker finds `store_product`."""

from kustream.products.storing import store_product as store_product
