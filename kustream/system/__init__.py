"""What kustream asks of the operating system. Read `files.py` first: it finds files, and
writes them so that no reader sees half of one. `isolation.py` runs work in child processes, so that a file which
crashes HDF5 costs only itself.
"""
