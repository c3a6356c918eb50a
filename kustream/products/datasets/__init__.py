"""Products as xarray Datasets. Read `layout.py` first: it names the coordinates and attributes that all three forms
share, and makes the Dataset of one product. `grid.py` spreads a product over its granule's grid, and `many.py` joins
many files. Both load their large arrays only when asked, through `lazy.py`. Importing this folder needs xarray.
"""

from kustream.system.extras import import_extra

import_extra("xarray", "xarray", "a Dataset")
