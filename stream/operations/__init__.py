"""What operators ask of a running system. Read `status.py` first: it gathers the facts, and says which are problems.
`dead_letters.py` retries or dismisses failures, `replays.py` cancels a replay or proposes the one that fills a gap, and
`retention.py` deletes what is too old. `housekeeper.py` does that last job, and watches the disks, inside a service.
"""
