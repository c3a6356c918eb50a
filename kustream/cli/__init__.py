"""The `kustream` command: these files parse arguments and print, and leave the work to the other folders. Read
`main.py` first: it lists the commands and turns errors into messages. Each command imports its work only when it runs,
which keeps `--help` quick.
"""
