"""The service that announces each granule in the inbox once. Read `watcher.py` first. It learns of files promptly from
`file_events.py` and surely from `rescans.py`, waits until each is whole, publishes a notice, and then records that in
`ledger.py`.
"""
