"""The record of what became of each granule, kept in the state folder so that it outlasts the bus's messages. Read
`register.py` first: it holds the jobs and the dead letters. `follower.py` brings it up to date from the bus,
`entries.py` says what each message changes, and `ledger_import.py` adds the jobs that only the watcher's ledger knows.
`listing.py` and `gaps.py` answer the operators' questions, and `state_folder.py` notices a mistyped `state`.
`deliveries.py` says whether content needs a notice again, and `other_prefixes.py` takes over the jobs of an earlier
`topic_prefix`. `unanswered.py` decides whether a job with no result on record is done or lost.
"""
