"""Products as xarray Datasets. Read `layout.py` first: it names the coordinates and attributes that all three forms
share, and makes the Dataset of one product. `grid.py` spreads a product over its granule's grid, or over the grid of a
user's Dataset, which `user_grid.py` reads and `locating.py` finds the profiles in. `many.py` joins many files. Large
arrays are loaded only when asked for, through `lazy.py`. Importing this folder needs xarray.
"""

from kustream.system.extras import import_extra

import_extra("xarray", "xarray", "a Dataset")
