"""From bytes to an open HDF5 file, for granules and products alike. Read `files.py` first: it opens a file, after
`container.py` has checked its first bytes and `decompression.py` has undone gzip, bzip2 or xz. `holes.py` finds the
gaps that a broken download leaves, `chunks.py` reads chosen rays quickly, and `netcdf_layout.py` writes netCDF-4.
"""
