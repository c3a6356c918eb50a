"""The result of correcting one granule. Read `product.py` first: it is the class that users get. `netcdf.py` writes and
reads its file, `export.py` puts its values into a copy of the granule, and the folder `datasets` gives it to xarray.
Its variables are defined in `core/fields.py`.
"""
