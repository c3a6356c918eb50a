"""Where granules come from. Read `source.py` first: it is the small interface, to list and to open, behind which
`folder.py`, `pps.py`, `earthdata.py` and `s3.py` each serve one kind of place. `connect.py` picks one by its address.
`download.py` turns an opened stream into a whole file, and `granules.py` runs a job over all that a `selection.py`
picks, downloading while it reads. `store.py` is the other direction: a folder or a bucket that results go to.
"""
