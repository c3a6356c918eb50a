"""Compare products and the official reflectivity with ground radars. Read `comparison.py` first: it runs the steps.

A *radar volume* is one file of a ground radar. A *matched volume* is the air that a satellite ray and a sweep share.

1. `inputs.py` lists the files, and `radar_files.py` tells each radar volume's format, place and time from its headers.
2. `overpasses.py` pairs each product with the nearest radar volume of each radar that it passes.
3. `satellite.py` finds the product's granule and reads the rays near the radar, and `sweeps.py` reads the radar volume.
4. `matching.py` averages both over the same air. `volumes.py` lists what it records, and keeps that on disk.
5. `calibration.py` finds each radar's offset, `groups.py` sums the differences, and `ranking.py` judges them.
6. `report.py` makes compare.json, `words.py` its sentences, and `page.py` the page, with the pictures of `charts.py`.

Importing this folder needs the extra `ground`.
"""

from kustream.system.extras import import_extra

for _module in ("xradar", "wradlib"):
    import_extra(_module, "ground", "comparing with a ground radar")
