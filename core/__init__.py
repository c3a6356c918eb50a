"""The physics, as pure functions of NumPy arrays with no I/O. Read `profiles.py` first: it defines `Profiles`, the rows
of raining rays that everything else takes. `attenuation.py` is the Hitschfeld-Bordan solution, and `standards.py` says
which ocean profiles may lend their attenuation. In docstrings, a shape such as (profile, bin) names an array's axes.
"""
