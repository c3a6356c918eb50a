"""Pictures of products and libraries. Read `maps.py` first: every picture has a map, drawn there over the shores of
`coastlines.py`. `quicklook.py` draws products, and `coverage.py` a library. Each returns a figure of `figures.py`.
"""
