"""The two matchers, each as a file of rules and a file that searches by those rules. Read `matches.py` first: it says
what matching is asked and what it answers. `envelope*.py` is the paper's tier, `nearest*.py` and `intervals.py` are
ours, and both search the trees of `kdtree.py`. `records.py` describes a standard for both. `holdout.py` keeps a profile
from its own neighbours when the method is tested.
"""
