"""Scores and pictures. Read `evaluate.py` first: it has `scorer.py` score each granule beside the `baselines.py`,
learning only what `folds.py` allows. `summary.py` turns the sums into report.json, which `page.py` and `headline.py`
show. `quicklook.py` draws one product.
"""
