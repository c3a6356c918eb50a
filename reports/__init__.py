"""Scores and pictures. Read `evaluate.py` first: it has `tally.py` score each granule beside the `baselines.py`,
`summary.py` turns the sums into report.json, and `page.py` draws that as a web page. `quicklook.py` draws one product.
"""
