"""Choose the bus that the configuration asks for."""

from kustream.stream.bus.bus import Bus
from kustream.stream.config.config import Config


def open_bus(config: Config, *, create: bool = True) -> Bus:
    """Kafka if it is configured, else the embedded bus in the state folder.

    A command that only reads passes `create=False`. Then no topic, file or folder is made, and a missing one reads
    as empty until it appears. Kafka before 0.11 cannot be told so, and may still create a topic that it is asked about.
    """
    if config.kafka:
        from kustream.stream.bus.kafka_bus import KafkaBus

        return KafkaBus(config.kafka, config.topic_prefix, create=create)
    from kustream.stream.bus.sqlite_bus import SqliteBus

    return SqliteBus(config.need("state"), config.topic_prefix, config.embedded, create=create)
