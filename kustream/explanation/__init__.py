"""`kustream explain`: why one profile got its numbers. Read `explanation.py` first: it gathers the evidence from the
product and its library. `picture.py` draws it.
"""
