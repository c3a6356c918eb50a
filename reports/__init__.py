"""Evaluation and pictures. Read `evaluate.py` first: it runs `scorer.py` over granules, `summary.py` turns the sums
into figures, and `page.py` writes them as a report. `explanation.py` works out why one profile got its number. The
folder `pictures` draws products, explanations and libraries.
"""
