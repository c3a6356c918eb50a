"""Read the raining profiles of a GPM or TRMM granule. Read `opening.py` first. Reading goes one way: the `hdf5` folder
turns bytes into an open file, `header.py` says what that file is, `swath.py` finds and checks its datasets, and
`granule.py` turns them into profiles. `from_xarray.py` and `gpm_api.py` put an xarray Dataset back into the file's
layout first. The folder `synthetic` makes up granules.
"""
