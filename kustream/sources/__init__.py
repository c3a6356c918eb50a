"""Where granules come from. Read `source.py` first: it is the small interface, to list and to open, that `folder.py`,
`pps.py`, `earthdata.py` and `s3.py` each implement. `connect.py` picks one by its address. `rules.py` says what a
failure means, for all of them alike; `retries.py` tries again, and `limits.py` bounds a listing. `selection.py` and
`versions.py` pick among the listed granules. `download.py` turns an opened stream into a whole file, and `granules.py`
runs a job over many, downloading while it reads. `fetch.py` keeps the files, and `copies.py` tells whether
it has one already. `store.py` is the other direction: where results go. `inputs.py` and
`outputs.py` say what a user means by a path, a pattern or an address, for every command alike.
"""
