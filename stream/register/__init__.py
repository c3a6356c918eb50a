"""The record of what became of each granule, kept in the state folder so that it outlasts the bus's messages. Read
`register.py` first: it holds the jobs and the dead letters, and takes messages in any order. `follower.py` brings it up
to date from the bus, and finds the notices that the bus has lost.
"""
