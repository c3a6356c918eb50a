"""Send archived granules to the workers in time order. Read `replay.py` first: it publishes the notices of a run that
`plan.py` has put together. `ledger.py` records what was sent, so that a run can resume.
"""
