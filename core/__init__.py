"""The physics, as pure functions of NumPy arrays with no I/O. Read `profiles.py` first: it defines `Profiles`, the rows
of raining rays that everything else takes. `attenuation.py` is the Hitschfeld-Bordan solution, which `clutter.py` and
`beam.py` take down to the ground. `surface_echo.py` makes the best estimate, `near_surface.py` and `rain_rate.py` give
the rain, and `standards.py` says which ocean profiles may lend their attenuation. In docstrings, a shape such as
(profile, bin) names an array's axes.
"""
