"""The service that announces each granule once. Read `watcher.py` first: it runs the loop. `inbox.py` learns of files
promptly from `file_events.py` and surely from `rescans.py`, and waits until each is whole; for a remote source,
`feed.py` polls its listing instead. `announcer.py` then publishes a notice and records that in `ledger.py`. It also
names the files to announce again, because they failed or were replaced. Meanwhile `register_updater.py` keeps the
register, and publishes again what the bus has lost.
"""
