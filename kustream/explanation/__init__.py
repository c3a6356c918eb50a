"""`kustream explain`: why one profile got its numbers. Read `explanation.py` first: it gathers the evidence from the
product, its library and its granule. `choice.py` finds the profile that the user means. `words.py` says the result,
and `picture.py` draws it, with the panels of `intervals.py`.
"""
