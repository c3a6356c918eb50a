"""The message bus, with one interface and two back ends. Read `bus.py` first: it names the topics and says what a back
end must do. `messages.py` is what travels on them. `connect.py` picks Kafka (`kafka_*.py`) or the embedded bus
(`sqlite_bus.py`). `kafka_errors.py` says what each of Kafka's errors means.
"""
