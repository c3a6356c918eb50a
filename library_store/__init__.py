"""The library on disk: files that never change, named by one manifest that is replaced in a single step. Read
`manifest.py` first. To build, `build.py` takes each granule's standards from `intake.py` and hands them to `writer.py`,
which stores them in segments. To correct, `library.py` maps those segments into memory and `search.py` runs the
matchers over them. `coverage.py` and `suitability.py` say whether it is good enough, and for which granules. A
library in a bucket is copied to a folder first, by `mirror.py`.
"""
