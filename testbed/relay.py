"""A relay on loopback that makes a broker answer as Apache Kafka 4 does under ACLs, limits and a SCRAM login.

Tansu has none of these. The relay passes requests on and rewrites the answers, so the real client meets the real error
codes. Its rules are ours, written from Kafka's protocol: it is an imitation, and no proof of what a broker does.
"""

import socket
import socketserver
import struct
import threading
import time
from collections import Counter
from contextlib import closing, suppress

from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition, errors
from kafka.admin import ConfigResource
from kafka.protocol import admin, consumer, metadata, producer, sasl

from testbed.brokers import wait_until
from testbed.scram import ScramLogin

_APIS = {
    metadata: ("Metadata", "FindCoordinator"),
    producer: ("Produce",),
    consumer: ("Fetch", "ListOffsets", "OffsetCommit", "OffsetFetch", "JoinGroup", "SyncGroup"),
    admin: ("CreateTopics", "DescribeConfigs", "DescribeGroups"),
    sasl: ("SaslHandshake", "SaslAuthenticate"),
}
_MESSAGES = {
    getattr(module, f"{api}Request").API_KEY: (api, getattr(module, f"{api}Request"), getattr(module, f"{api}Response"))
    for module, apis in _APIS.items()
    for api in apis
}
_API_VERSIONS, _EARLIEST = 18, -2
_TOPIC_DENIED, _GROUP_DENIED = errors.TopicAuthorizationFailedError.errno, errors.GroupAuthorizationFailedError.errno


class Relay:
    """With a `password`, it asks every client for a SCRAM-SHA-512 login. With `tls`, an `SSLContext`, it speaks TLS."""

    def __init__(self, section, *, password=None, tls=None):
        self.password, self.tls, self._upstream = password, tls, section["bootstrap_servers"]
        self.denied = set()
        """Pairs of a right and the name of a topic or group."""
        self.errors = {}
        """For an API's name, the errors with which to answer its next requests."""
        self.hangs_after_logins = None
        self.logins = 0
        self.join_seconds = 0
        """How long a join takes. Kafka holds it until every member of the group has joined."""
        self.most_commit_metadata = 4096
        self.produced_bytes = Counter()
        self._limits, self._starts, self._shown_partitions, self._joined = {}, {}, {}, set()
        self._commit_metadata = {}
        self._listeners, self._lock, self.connections = {}, threading.Lock(), set()
        host, port = self._upstream.split(",")[0].rsplit(":", 1)
        self.section = section | {"bootstrap_servers": f"127.0.0.1:{self._port_for(host, int(port))}"}

    def _port_for(self, host, port):
        """Each broker gets a listener of its own."""
        with self._lock:
            if (host, port) not in self._listeners:
                listener = self._listeners[host, port] = socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Connection)
                listener.daemon_threads, listener.relay, listener.broker = True, self, (host, port)
                listener.socket.listen(128)
                threading.Thread(target=listener.serve_forever, args=[0.05], daemon=True).start()
            return self._listeners[host, port].server_address[1]

    def close(self):
        for listener in self._listeners.values():
            listener.shutdown()
            listener.server_close()
        for connection in self.connections.copy():
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    # What an administrator does. `ApacheKafka` has the same methods.

    def _admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self._upstream))

    def topic_names(self):
        with self._admin() as client:
            return client.list_topics()

    def describe_topic(self, topic):
        """Its number of partitions, and its retention.ms."""
        with self._admin() as client:
            (described,) = client.describe_topics([topic])
            configs = client.describe_configs([ConfigResource("topic", topic)], config_filter="all")["topic"][topic]
        return len(described["partitions"]), int(configs.get("retention.ms", {}).get("value", 0))

    def create_topic(self, topic, partitions, *, room_for=0, configs=None):
        """Tansu cannot add partitions. So it gets `room_for` of them now, and the relay hides those not yet added."""
        self._shown_partitions[topic] = partitions
        settings = {"num_partitions": max(partitions, room_for), "replication_factor": 1, "configs": configs or {}}
        with self._admin() as client:
            client.create_topics({topic: settings})
            wait_until(lambda: topic in client.list_topics())

    def add_partitions(self, topic, total):
        self._shown_partitions[topic] = total

    def delete_topic(self, topic):
        with self._admin() as client:
            client.delete_topics([topic])
        self._shown_partitions.pop(topic, None)

    def limit_size(self, topic, most_bytes):
        self._limits[topic] = most_bytes

    def expire(self, topic):
        """All that the topic holds now."""
        with closing(KafkaConsumer(bootstrap_servers=self._upstream)) as client:
            parts = [TopicPartition(topic, number) for number in client.partitions_for_topic(topic)]
            self._starts |= client.end_offsets(parts)

    def deny(self, *, topic=None, group=None, rights=("Describe", "Read", "Write")):
        self.denied |= {(right, name) for right in rights for name in (topic, group) if name}

    def allow(self, *, topic):
        self.denied = {(right, name) for right, name in self.denied if name != topic}

    # One method for each API. `forward()` gives the broker's answer to the request as it then stands.

    def _error(self, api, right=None, name=None, denial=_TOPIC_DENIED):
        if (right, name) in self.denied:
            return denial
        return self.errors[api].pop(0).errno if self.errors.get(api) else 0

    def _redirect(self, broker):
        if broker.host:
            broker.host, broker.port = "127.0.0.1", self._port_for(broker.host, broker.port)

    def Metadata(self, request, forward):
        may_create, request.allow_auto_topic_creation = request.allow_auto_topic_creation, False
        response = forward()
        for broker in response.brokers:
            self._redirect(broker)
        if request.topics is None:
            response.topics = [topic for topic in response.topics if ("Describe", topic.name) not in self.denied]
        for topic in response.topics if request.topics else ():
            error = self._error("Metadata", "Describe", topic.name)
            if not error and may_create and topic.error_code == errors.UnknownTopicOrPartitionError.errno:
                error = self._auto_create(topic.name)
            if error:
                topic.error_code, topic.partitions = error, []
            shown = self._shown_partitions.get(topic.name, len(topic.partitions))
            topic.partitions = [part for part in topic.partitions if part.partition_index < shown]
        return response

    def _auto_create(self, topic):
        """With Kafka's defaults."""
        if ("Create", topic) in self.denied:
            return _TOPIC_DENIED
        with suppress(errors.TopicAlreadyExistsError):
            self.create_topic(topic, 1, configs={"retention.ms": "604800000"})
        return errors.UnknownTopicOrPartitionError.errno

    def FindCoordinator(self, request, forward):
        response = forward()
        for found in response.coordinators if request.version >= 4 else [response]:
            self._redirect(found)
            group = found.key if request.version >= 4 else request.key
            found.error_code = self._error("FindCoordinator", "Describe", group, _GROUP_DENIED) or found.error_code
        return response

    def Produce(self, request, forward):
        refusals = []
        for topic in request.topic_data:
            for part in list(topic.partition_data):
                error = self._error("Produce", "Write", topic.name)
                if not error and len(part.records) > self._limits.get(topic.name, len(part.records)):
                    error = errors.MessageSizeTooLargeError.errno
                if error:
                    topic.partition_data.remove(part)
                    refusals.append((topic.name, part.index, error))
                else:
                    self.produced_bytes[topic.name] += len(part.records)
        request.topic_data = [topic for topic in request.topic_data if topic.partition_data]
        response = forward() if request.topic_data else producer.ProduceResponse(version=request.version, responses=[])
        answer = response.TopicProduceResponse
        for name, index, error in refusals:
            part = answer.PartitionProduceResponse(index=index, error_code=error, base_offset=-1, record_errors=[])
            response.responses.append(answer(name=name, partition_responses=[part]))
        return response

    def Fetch(self, request, forward):
        request.session_id, request.session_epoch = 0, -1  # With no session, each request names all its partitions.
        wanted = {(topic.topic, part.partition): part for topic in request.topics for part in topic.partitions}
        response = forward()
        response.session_id = 0
        for topic in response.responses:
            for part in topic.partitions:
                key = topic.topic, part.partition_index
                error = self._error("Fetch", "Read", topic.topic)
                if not error and wanted[key].fetch_offset < self._starts.get(key, 0):
                    error = errors.OffsetOutOfRangeError.errno
                if error:
                    part.error_code, part.records = error, b""
        return response

    def ListOffsets(self, request, forward):
        times = {
            (topic.name, part.partition_index): part.timestamp for topic in request.topics for part in topic.partitions
        }
        response = forward()
        for topic in response.topics:
            for part in topic.partitions:
                if times[key := (topic.name, part.partition_index)] == _EARLIEST:
                    part.offset = max(part.offset, self._starts.get(key, 0))
        return response

    def OffsetCommit(self, request, forward):
        answer, topics = consumer.OffsetCommitResponse.OffsetCommitResponseTopic, []
        error = self._error("OffsetCommit", "Read", request.group_id, _GROUP_DENIED)
        for topic in request.topics:
            if any(len(part.committed_metadata or "") > self.most_commit_metadata for part in topic.partitions):
                error = errors.OffsetMetadataTooLargeError.errno
            parts = [
                answer.OffsetCommitResponsePartition(partition_index=part.partition_index, error_code=error)
                for part in topic.partitions
            ]
            topics.append(answer(name=topic.name, partitions=parts))
        if error:
            return consumer.OffsetCommitResponse(version=request.version, topics=topics)
        for topic in request.topics:
            for part in topic.partitions:
                self._commit_metadata[request.group_id, topic.name, part.partition_index] = part.committed_metadata
        return forward()

    def OffsetFetch(self, request, forward):
        """Tansu does not keep a commit's metadata."""
        response = forward()
        for group, answer in [(each.group_id, each) for each in response.groups] or [(request.group_id, response)]:
            for topic in answer.topics:
                for part in topic.partitions:
                    kept = self._commit_metadata.get((group, topic.name, part.partition_index), "")
                    part.metadata = part.metadata or kept
        return response

    def JoinGroup(self, request, forward):
        if error := self._error("JoinGroup", "Read", request.group_id, _GROUP_DENIED):
            return consumer.JoinGroupResponse(version=request.version, error_code=error, members=[])
        self._joined.add(request.group_id)
        time.sleep(self.join_seconds)
        return forward()

    def SyncGroup(self, request, forward):
        """Tansu gives a lone member that joins again its old assignment, whatever it has just assigned itself."""
        response = forward()
        if len(request.assignments) == 1 and not response.error_code:
            response.assignment = request.assignments[0].assignment
        return response

    def DescribeGroups(self, request, forward):
        response = forward()
        for group in response.groups:
            never_ran = 0 if group.group_id in self._joined else errors.GroupIdNotFoundError.errno
            group.error_code = self._error("DescribeGroups") or never_ran or group.error_code
            group.authorized_operations = None
        return response

    def CreateTopics(self, request, forward):
        refusals = {topic.name: self._error("CreateTopics", "Create", topic.name) for topic in request.topics}
        if not any(refusals.values()):
            return forward()
        answer = admin.CreateTopicsResponse.CreatableTopicResult
        topics = [answer(name=name, error_code=error, error_message="Refused.") for name, error in refusals.items()]
        return admin.CreateTopicsResponse(version=request.version, topics=topics)

    def DescribeConfigs(self, request, forward):
        response = forward()
        for result in response.results:
            if error := self._error("DescribeConfigs", "DescribeConfigs", result.resource_name):
                result.error_code, result.error_message, result.configs = error, "Topic authorization failed.", []
        return response


class _Connection(socketserver.BaseRequestHandler):
    """Like a broker, it answers one request at a time."""

    def handle(self):
        relay = self.relay = self.server.relay
        self.login = ScramLogin(relay.password) if relay.password else None
        with suppress(OSError, EOFError), socket.create_connection(self.server.broker) as self.broker:
            for end in (self.request, self.broker):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client = relay.tls.wrap_socket(self.request, server_side=True) if relay.tls else self.request
            relay.connections.add(client)
            with client:
                while not (self.login and self.login.is_refused):
                    if answer := self._answer(_receive(client)):
                        _send(client, answer)

    def _answer(self, frame):
        key, version, correlation_id = struct.unpack_from(">hhi", frame)
        api, request_type, response_type = _MESSAGES.get(key, ("", None, None))
        is_login = api.startswith("Sasl")
        if self.login and not (self.login.is_accepted or is_login or key == _API_VERSIONS):
            raise EOFError
        if not (hasattr(self.relay, api) or (is_login and self.login)):
            _send(self.broker, frame)
            return _receive(self.broker)
        request = request_type.decode(frame, version=version, header=True)

        def forward():
            request.with_header(correlation_id)
            _send(self.broker, request.encode(header=True))
            return response_type.decode(_receive(self.broker), version=version, header=True)

        response = self._log_in(api, request) if is_login else getattr(self.relay, api)(request, forward)
        if response is not None:
            response._header, response.API_VERSION = None, version  # The setter fails on a response with a header.
            response.with_header(correlation_id)
            return response.encode(header=True)
        return None

    def _log_in(self, api, request):
        if api == "SaslHandshake":
            self.relay.logins += 1
            if self.relay.logins > (self.relay.hangs_after_logins or self.relay.logins):
                return None
            error = 0 if request.mechanism == ScramLogin.MECHANISM else errors.UnsupportedSaslMechanismError.errno
            return sasl.SaslHandshakeResponse(error_code=error, mechanisms=[ScramLogin.MECHANISM])
        answer = self.login.answer(bytes(request.auth_bytes))
        if self.login.is_refused:
            why = f"Authentication failed during authentication due to invalid credentials with {ScramLogin.MECHANISM}"
            error = errors.SaslAuthenticationFailedError.errno
            return sasl.SaslAuthenticateResponse(error_code=error, error_message=why, auth_bytes=b"")
        return sasl.SaslAuthenticateResponse(error_code=0, error_message=None, auth_bytes=answer)


def _send(connection, frame):
    connection.sendall(struct.pack(">i", len(frame)) + frame)


def _receive(connection):
    return _exactly(connection, struct.unpack(">i", _exactly(connection, 4))[0])


def _exactly(connection, count):
    received = bytearray()
    while len(received) < count:
        if not (more := connection.recv(count - len(received))):
            raise EOFError
        received += more
    return bytes(received)
