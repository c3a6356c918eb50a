"""Make up granules whose true attenuation is known, for the demo, the tests and the benchmarks. Read `scenes.py` first:
it lays storms along a track and writes them in the real layout. `rain.py` makes each column of rain and measures it.
"""
