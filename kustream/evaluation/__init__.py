"""`kustream evaluate`: score the method on granules. Read `evaluate.py` first: it runs `granule_scorer.py` over them,
which adds the sums of `error_statistics.py` and `histograms.py` to `running_totals.py`. `folds.py` keeps a profile's
neighbours out of its training data, and `baselines.py` has the simpler methods to beat. `report_json.py` turns the
totals into figures. `report_text.py` prints them, and `report_html.py` makes a page of them, with the opening
sentences of `report_summary.py` and the pictures of `charts.py`.
"""
