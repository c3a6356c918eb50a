"""The service that answers each notice with results or a dead letter. Read `worker.py` first; its `_deliver` holds the
delivery guarantee. In a child process `locating.py` finds the granule and `job.py` corrects it. Then `results.py` turns
the product into messages, and `library_follower.py` keeps to the newest sound library.
"""
