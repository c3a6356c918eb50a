"""The two matchers, each as a file of rules and a file that searches by those rules. Read `matches.py` first: it says
what matching is asked and what it answers. `envelope*.py` is the paper's tier and `nearest*.py` is ours. Both search
the trees of `kdtree.py`, over what `records.py` keeps of a standard; `prefilter.py` speeds up the first. Our tier's PIA
comes from `model.py`, which fits the regressions of `local_fit.py` and the `intervals.py` to a `training_set.py`.
`duplicates.py` recognises one observation in two granules, and `holdout.py` keeps a profile from its own neighbours
when the method is tested.
"""
