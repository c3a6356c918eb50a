"""The configuration. Read `config.py` first: it has every key with its type and default. `config_file.py` reads the
YAML file, and words each mistake so that it names the key.
"""
