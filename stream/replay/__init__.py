"""Send archived granules to the workers in time order. Read `replay.py` first: it plans a run and publishes its
notices. `ledger.py` records what was sent, so that a run can resume, and `times.py` reads the times that bound it.
"""
