"""What each kind of error from Kafka means to us. No other file turns one into "empty", "unknown" or a message.

| Kafka's error                             | It means                                                       |
|-------------------------------------------|----------------------------------------------------------------|
| `NO_SUCH_TOPIC`, `NO_SUCH_GROUP`          | The only errors that may be read as "empty".                   |
| `TOO_LARGE`                               | The message must be split. The producer is unusable from then. |
| `REASSIGNED`                              | Another worker has the partition now.                          |
| `TOO_OLD`                                 | The broker lacks the request, so we do without it.             |
| a denial                                  | `Denied`, which names the right and the topic or group.        |
| any other                                 | `Outage`, which the services try again.                        |

kafka-python retries some errors by itself, only logs them, and at last raises a time-out. `hidden_cause` finds those.
"""

import logging
import re
import time
from collections import deque
from collections.abc import Callable
from typing import Any, ClassVar

from kafka import errors
from kafka.net.transport import KafkaSSLTransport, KafkaTCPTransport

NO_SUCH_TOPIC = (errors.UnknownTopicOrPartitionError,)
"""Kafka says so only to a user who may describe the topic. Any other is denied, whether the topic exists or not."""
NO_SUCH_GROUP = (errors.GroupIdNotFoundError,)
"""From Kafka 4 on. Earlier brokers describe such a group as one with no members."""
TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)
REASSIGNED = (errors.CommitFailedError, errors.RebalanceInProgressError)
TOO_OLD = (errors.IncompatibleBrokerVersion, errors.UnrecognizedBrokerVersion, errors.UnsupportedVersionError)

RIGHTS_PAGE = "docs/deploying.md lists the rights needed"

_LOGIN_REFUSED = "SaslAuthenticationFailedError|UnsupportedSaslMechanismError|IllegalSaslStateError"
_TLS_FAILED = r"Handshake failed|\[SSL|SSLError|certificate"
_SAYS_LITTLE = "(?i)time.?out|timed out|socket disconnected|KafkaConnectionError$"
_LOGGED_CAUSES = {
    "kafka.net.manager": r"Bootstrap connection to \S+ failed: (.*) \(backoff",
    "kafka.net.connection": rf"Connection lost: (.*(?:{_LOGIN_REFUSED}).*)",
    "kafka.producer.sender": r"Got error produce response on .* attempts left\): (.*)",
}


class MayNotCreate(errors.KafkaError):  # type: ignore[misc]
    """A topic is missing, and the user lacks the right to create it."""


def check(answer: Any, about: str) -> None:
    """Raise the error of one part of a broker's answer. The admin client would drop it, or turn it into text."""
    if answer.error_code:
        kind, detail = errors.for_code(answer.error_code), getattr(answer, "error_message", None)
        raise kind(f"{about}: {detail}" if detail and not issubclass(kind, errors.AuthorizationError) else about)


def denial(error: errors.AuthorizationError, topic_right: str, group: str = "", group_right: str = "") -> str:
    """Kafka does not say which right is missing, so the caller gives those that its request needed."""
    if isinstance(error, errors.TopicAuthorizationFailedError):
        topics = error.args[0] if error.args and isinstance(error.args[0], set) else error.args
        what, right = f"the topic {', '.join(sorted(map(str, topics)))}", topic_right
    elif isinstance(error, errors.GroupAuthorizationFailedError):
        what, right = f"the group {group}", group_right
    elif topic_right == "Write":
        what, right = "the cluster", "Write on a topic, or before Kafka 2.8 IdempotentWrite on the cluster"
    else:
        return f"not authorized: {error}; {RIGHTS_PAGE}"
    return f"not authorized for {what}: this needs the right {right}; {RIGHTS_PAGE}"


def _keeping_last_answer(receive: Callable[[Any], tuple[bytes, Any]]) -> Callable[[Any], tuple[bytes, Any]]:
    """A broker refuses a login and hangs up at once, and kafka-python drops the bytes that come with a hang-up.

    So the hang-up is left for the next read, which meets it again.
    """

    def receive_first(transport: Any) -> tuple[bytes, Any]:
        received, error = receive(transport)
        return received, None if received else error

    return receive_first


for _transport in (KafkaTCPTransport, KafkaSSLTransport):
    if "_sock_recv" in vars(_transport):
        _transport._sock_recv = _keeping_last_answer(_transport._sock_recv)


class _LoggedCauses(logging.Filter):
    """Keeps the causes that one of the client's loggers names, whatever the level of logging."""

    recent: ClassVar[deque[tuple[float, str]]] = deque(maxlen=1000)

    def __init__(self, pattern: str) -> None:
        super().__init__()
        self._pattern = re.compile(pattern, re.DOTALL)

    def filter(self, record: logging.LogRecord) -> bool:
        if found := self._pattern.search(record.getMessage()):
            self.recent.append((time.monotonic(), found[1]))
        return logging.getLogger("kafka").isEnabledFor(record.levelno)


for _name, _pattern in _LOGGED_CAUSES.items():
    logging.getLogger(_name).addFilter(_LoggedCauses(_pattern))
    logging.getLogger(_name).setLevel(logging.WARNING)


def hidden_cause(since: float) -> str | None:
    """The most telling cause that the clients have logged since a monotonic time.

    That is seldom the last one, because the deadline cuts the last attempt short.
    """

    def weight(cause: str) -> tuple[bool, bool]:
        return bool(re.search(_LOGIN_REFUSED, cause)), not re.search(_SAYS_LITTLE, cause)

    newest_first = [cause for at, cause in reversed(_LoggedCauses.recent.copy()) if at >= since]
    return max(newest_first, key=weight, default=None)


def hint(text: str, security_protocol: str) -> str:
    """What to check after a failure with this text, as the end of a sentence."""
    if re.search(_LOGIN_REFUSED, text):
        return "; the login failed, since the broker refused it: check the `sasl_` options"
    if "NotEnoughReplicas" in text:
        return "; fewer replicas are in sync than the topic's min.insync.replicas"
    if re.search(_TLS_FAILED, text):
        return "; the TLS handshake failed: check `security_protocol` and the `ssl_` options"
    if "bootstrap" not in text or "refused" in text.lower():
        return ""
    return f"; if the broker is up, check that its listener takes {security_protocol} with our login"
