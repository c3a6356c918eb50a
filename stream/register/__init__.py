"""The record of what became of each granule, kept in the state folder so that it outlasts the bus's messages. Read
`register.py` first: it holds the jobs and the dead letters. `follower.py` brings it up to date from the bus,
`entries.py` says what each message changes, and `upgrade.py` adds what release 1.0.0 recorded. `listing.py` and
`gaps.py` answer the operators' questions.
"""
