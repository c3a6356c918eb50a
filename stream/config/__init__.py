"""The configuration. Read `config.py` first: it has every key with its type and default. `yaml_file.py` reads the
file within limits, and `config_file.py` checks its content, and words each mistake so that it names the key.
"""
