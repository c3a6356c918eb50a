"""The services, and the commands that operators use on them. Read `runner.py` first: it starts a watcher, a worker or
both. The watcher, the worker and replay each have a subfolder, and talk only through `bus/`. `register/` records what
became of each granule, `operations/` has the operators' commands, and `tail.py` reads the results.
"""
