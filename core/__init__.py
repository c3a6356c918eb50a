"""The physics, as pure functions of NumPy arrays with no I/O. Read `profiles.py` first: it defines `Profiles`, the rows
of raining rays that everything else takes. In docstrings, a shape such as (profile, bin) names an array's axes. The
other files follow docs/method.md:

- The column: `noise.py` tells echo from noise, and `clutter.py` and `lost_beam.py` fill in what the radar cannot see.
- Attenuation: `attenuation.py` is the Hitschfeld-Bordan solution, and `beam.py` takes it down to the ground.
- The library: `standards.py` says which ocean profiles may lend their attenuation, and `matching` finds them.
- The estimate: `best_estimate.py` weighs the library against `surface_echo.py` (with `srt_error.py`),
  `beam_filling.py` and `rain_column.py`.
- The results: `near_surface.py` and `rain_rate.py` give the rain, `quality.py` the flags, and `fields.py` lists all.
"""
