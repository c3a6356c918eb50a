"""The result of correcting one granule. Read `product.py` first: it is the class that users get. `netcdf.py` writes and
reads its file, with `decoding.py` for one that another tool has saved, and `joined.py` for one that holds several
granules. `storing.py` names it, and `outline.py` records where its swath lies. `export.py` makes a copy of the granule,
into which `export_fields.py` writes its values. The folder `datasets` gives it to xarray.
Its variables are defined in `core/fields.py`.
"""
