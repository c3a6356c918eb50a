"""Speed and memory, each measured against its reference in one run. `make bench` runs them all. Read
`__main__.py` first: it lists the suites, which share the data of `workload.py` and the timers of `measure.py`.
"""
