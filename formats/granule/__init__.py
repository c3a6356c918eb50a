"""Read the raining profiles of a GPM or TRMM granule. Read `granule.py` first: `open_granule` is the only way in. It
learns what the file is from `header.py`, finds and checks the datasets with `swath.py`, and reads the wanted rays
through `chunks.py`.
"""
