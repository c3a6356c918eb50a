"""What the tests and the benchmarks share: real servers on loopback, an imitation of NASA's, and made-up data. Read
`site.py` first: it is an installation in a temporary folder. None of this is shipped.
"""
