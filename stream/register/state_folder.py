"""Look at the state folder without creating anything, so that a mistyped key is noticed."""

import os

from kustream.core.errors import ConfigError
from kustream.stream.config.config import Config
from kustream.stream.register.register import Register


def _register_prefixes(config: Config) -> list[str]:
    """The values of `topic_prefix` for which the folder has a register."""
    if config.state is None or not os.path.isdir(config.state):
        return []
    return sorted(path.stem.removeprefix("granules.") for path in config.state.glob("granules.*.sqlite"))


def existing_register(config: Config) -> Register:
    """The register in the state folder if there is one, or else an empty one in memory."""
    return Register(config.state if config.topic_prefix in _register_prefixes(config) else None, config.topic_prefix)


def state_problem(config: Config) -> str | None:
    """Why this is probably not the folder, or not the `topic_prefix`, that the services use."""
    prefixes = _register_prefixes(config)
    if config.state is None or config.topic_prefix in prefixes:
        return None
    if prefixes:
        return (
            f"the state folder {config.state} has no records for the `topic_prefix` {config.topic_prefix}, "
            f"only for {', '.join(prefixes)}"
        )
    if not os.path.isdir(config.state):
        return f"the state folder {config.state} does not exist: check `state`, or start the services"
    signs_of_use = ("services", "watcher.sqlite", "replay.sqlite") if config.kafka else ("bus.sqlite",)
    if not any(os.path.exists(config.state / name) for name in signs_of_use):
        return f"the state folder {config.state} holds no records: check `state`, or start the services"
    return None


def require_state(config: Config) -> None:
    """For a command whose answer would mislead without the records. With Kafka, the bus has the recent ones."""
    if not config.kafka and (problem := state_problem(config)):
        raise ConfigError(problem)
