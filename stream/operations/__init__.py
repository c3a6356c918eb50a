"""What operators ask of a running system. Read `status.py` first: it gathers the facts, and says which are problems.
`dead_letters.py` retries or dismisses failures. `gap_filling.py` and `made_with.py` plan the replays that repair a gap
or a bad library's products, and `replays.py` cancels one. `retention.py` and `state_retention.py` delete what is too
old. Inside a service, `housekeeper.py` does that and watches the disks, and `newest_scan.py` restores a metric.
"""
