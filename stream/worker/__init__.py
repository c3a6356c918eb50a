"""The service that answers each notice with results or a dead letter. Read `worker.py` first; its `_deliver` holds the
delivery guarantee. `job.py` corrects the granule in a child process, `results.py` turns the product into messages, and
`library_follower.py` keeps to the newest sound library.
"""
