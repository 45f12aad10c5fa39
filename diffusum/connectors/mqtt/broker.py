"""A persistent session at QoS 1, whose messages are acknowledged only when the caller says so."""

import ssl
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from diffusum.connectors.runtime import Health
from diffusum.connectors.secrets import Endpoint
from diffusum.errors import InputError

MOST_UNACKNOWLEDGED = 10_000
_MOST_WAITING_BYTES = 64 * 2**20
_SESSION_S = 7 * 86_400
_KEEPALIVE_S = 20  # a broker that hangs is noticed within twice this
_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Message(NamedTuple):
    content: paho.MQTTMessage
    connection: int
    arrived: float


class Broker:
    def __init__(self, endpoint: Endpoint, topics: Sequence[str], client_id: str, is_v3: bool, health: Health) -> None:
        """`is_v3` asks for MQTT 3.1.1."""
        self._topics, self._health, self._shown, self._is_v3 = topics, health, endpoint.shown, is_v3
        url, ca_file = endpoint.url, endpoint.ca_file
        try:
            parts = urlsplit(url)
            self._address = parts.hostname or "", parts.port or _PORTS[parts.scheme]
            _ = _PORTS[parts.scheme], self._address[0][0]
        except (KeyError, ValueError, IndexError):
            problem = f"The broker's URL must be like mqtt://HOST:1883 or mqtts://…, not {self._shown!r}."
            raise InputError(problem) from None
        self._client = client = paho.Client(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=False if is_v3 else None,
            protocol=paho.MQTTv311 if is_v3 else paho.MQTTv5,
            manual_ack=True,
        )
        if user := endpoint.credential("username") or unquote(parts.username or ""):
            client.username_pw_set(user, endpoint.credential("password") or unquote(parts.password or ""))
        if ca_file and parts.scheme != "mqtts":
            raise InputError("--ca-file is for an mqtts:// URL.")
        if parts.scheme == "mqtts":
            try:
                client.tls_set_context(ssl.create_default_context(cafile=ca_file))
            except OSError as error:
                raise InputError(f"--ca-file {ca_file} can't be used: {error}.") from None
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._received
        client.on_disconnect = client.on_connect_fail = self._lost
        client.reconnect_delay_set(1, 5)
        client.max_queued_messages_set(MOST_UNACKNOWLEDGED)
        self._waiting: deque[Message] = deque()
        self._room, self._waiting_bytes, self._connection, self._stopping = threading.Condition(), 0, 0, False
        self._starting = threading.Lock()
        self.refusal: InputError | None = None
        self.is_subscribed = False

    def start(self) -> None:
        with self._starting:
            if not self._stopping:
                self._connect()

    def _connect(self) -> None:
        """A first try shows a fault that no retry would mend. paho's thread makes the later ones."""
        options: dict[str, Any] = {"keepalive": _KEEPALIVE_S}
        if not self._is_v3:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval, properties.ReceiveMaximum = _SESSION_S, MOST_UNACKNOWLEDGED
            options |= {"clean_start": False, "properties": properties}
        try:
            self._client.connect(*self._address, **options)
        except ssl.SSLCertVerificationError as error:
            raise InputError(f"{self._shown} isn't trusted ({error.verify_message}); pass --ca-file.") from None
        except OSError:
            self._lost()
            self._client.connect_async(*self._address, **options)
        self._client.loop_start()

    def stop(self) -> None:
        with self._room:
            self._stopping = True
            self._room.notify()
        with self._starting:  # or a `start` that is under way would leave its thread running
            self._client.disconnect()
            self._client.loop_stop()

    def take(self, most: int) -> list[Message]:
        with self._room:
            taken = [self._waiting.popleft() for _ in range(min(most, len(self._waiting)))]
            self._waiting_bytes -= sum(len(one.content.payload) for one in taken)
            self._room.notify()
        return taken

    def acknowledge(self, connection: int, mid: int, qos: int) -> None:
        """A message from an earlier connection is skipped: it will be redelivered, and its id may have been reused."""
        if connection == self._connection and self._client.is_connected():
            self._client.ack(mid, qos)

    def publish(self, topic: str, payload: bytes) -> None:
        self._client.publish(topic, payload, qos=1)

    def _connected(self, client: paho.Client, _: object, flags: paho.ConnectFlags, code: ReasonCode, __: Any) -> None:
        if not code.is_failure:
            self._health.info("connected", broker=self._shown, session_kept=flags.session_present)
            client.subscribe([(topic, 1) for topic in self._topics])
        elif code == "Unsupported protocol version":
            self.refusal = InputError(f"{self._shown} doesn't speak MQTT 5; pass --mqtt-3.")
        elif code in ("Not authorized", "Bad user name or password"):
            mend = "set DIFFUSUM_MQTT_USERNAME and DIFFUSUM_MQTT_PASSWORD"
            self.refusal = InputError(f"{self._shown} refused the connection ({code}); {mend}.")

    def _subscribed(self, _: object, __: object, ___: int, codes: list[ReasonCode], ____: object) -> None:
        for topic, code in zip(self._topics, codes, strict=True):
            if code.is_failure:
                self.refusal = InputError(f"{self._shown} refused the topic {topic!r}: {code}.")
        self._health.reached("source")
        self.is_subscribed = not self.refusal

    def _lost(self, *_: object) -> None:
        self._connection, self.is_subscribed = self._connection + 1, False
        if not (self._stopping or self.refusal):
            self._health.reached("source", f"{self._shown} can't be reached.")

    def _has_room(self) -> bool:
        return len(self._waiting) < MOST_UNACKNOWLEDGED and self._waiting_bytes < _MOST_WAITING_BYTES

    def _received(self, _: object, __: object, message: paho.MQTTMessage) -> None:
        """While there is no room this thread reads no more, and the broker keeps the rest."""
        with self._room:
            self._room.wait_for(lambda: self._stopping or self._has_room())
            if not self._stopping:
                self._waiting.append(Message(message, self._connection, time.time()))
                self._waiting_bytes += len(message.payload)
