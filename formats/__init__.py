"""The files that kustream reads and writes. Read `fields.py` first: it lists the variables of a result, which
`product.py` writes as netCDF. `container.py` tells from its first bytes whether a product or a granule is a whole HDF5
file. The subfolders read real granules and make up synthetic ones.
"""
