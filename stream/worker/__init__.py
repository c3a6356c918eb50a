"""The service that answers each notice with results or a dead letter. Read `worker.py` first; its `_deliver` holds the
delivery guarantee. `live_queue.py` picks the next live notice, and `cancellations.py` passes over a cancelled replay.
`fetching.py` downloads a remote granule, and `locating.py` finds a local one; `retry_policy.py` says what happens if
they cannot. `job.py` corrects the granule in a child process, and `results.py` turns the product into messages.
`library_follower.py` keeps to the newest sound library.
"""
