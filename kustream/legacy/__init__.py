"""All that exists only so that what older releases stored still opens. Read `libraries.py` first. There is a file for
each kind of stored thing, and each name says which release or format needs it. Nothing here imports today's code, so
`grep -r kustream.legacy` lists every line that serves an older release.
"""
