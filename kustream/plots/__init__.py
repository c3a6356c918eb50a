"""Pictures of products and libraries. Read `quicklook.py` first: it lays out a product's picture, from the maps of
`product_maps.py` and the height sections of `sections.py`. `maps.py` draws the map under the data, with the shores of
`coastlines.py` and the swaths of `swaths.py`. `coverage.py` draws a library. Each returns a figure of `figures.py`.
`derived.py` tells echo from noise and estimates, for the pictures and for an export.
"""
