"""`kustream evaluate`: score the method on granules. Read `evaluate.py` first: it runs `granule_scorer.py` over them,
which adds the sums of `error_statistics.py` to `running_totals.py`. `report_json.py` turns those totals into figures,
which `report_html.py` shows as a page and `report_text.py` in the terminal. `folds.py` keeps a profile from its own
neighbours, and `baselines.py` has the simpler methods to beat.
"""
