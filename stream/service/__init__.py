"""What the watcher, the worker and replay share. Read `loop.py` first: each service runs a `Loop`, which waits out
outages and reports them through `health.py`, `metrics.py` and `logs.py`. `heartbeat.py` passes the health on to
`kustream status`. `inspection.py` says whether a file is whole and which job it is, and `roots.py` whether a worker
may read it.
"""
