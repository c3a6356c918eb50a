"""Choose the bus that the configuration asks for."""

from kustream.stream.bus.bus import Bus
from kustream.stream.config.config import Config


def open_bus(config: Config) -> Bus:
    """Kafka if it is configured, else the embedded bus in the state folder."""
    if config.kafka:
        from kustream.stream.bus.kafka_bus import KafkaBus

        return KafkaBus(config.kafka, config.topic_prefix)
    from kustream.stream.bus.sqlite_bus import SqliteBus

    return SqliteBus(config.need("state"), config.topic_prefix, config.embedded)
