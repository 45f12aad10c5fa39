"""`diffusum connect`."""

import hashlib
import importlib.util
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from diffusum.cli.options import Url, seconds
from diffusum.errors import InputError

if TYPE_CHECKING:
    from diffusum.connectors.runtime import Health
    from diffusum.connectors.sender import Destination

app = typer.Typer(help="Watch data where it already is. The service's key is DIFFUSUM_API_KEY.", rich_markup_mode=None)

Model = Annotated[str | None, Option(help="Default: each stream's own, and `auto` for a new one.")]
CaFile = Annotated[Path | None, Option(metavar="FILE", help="The source's private certificate authority.")]
Listen = Annotated[str | None, Option(metavar="[HOST:]PORT", help="Serve /healthz, /readyz and /metrics here.")]
_SILENCE = "A stream without rows for so long raises a `silent` event, unless it has its own setting; 0 for never."
_SILENT_STEPS, _SHORTEST_SILENCE_S = 5, 120


@app.command()
def prometheus(
    source: Annotated[str, Argument(metavar="URL", help="Such as http://127.0.0.1:9090.")],
    query: Annotated[list[str], Option(metavar="NAME=PROMQL", help="A feature. May be repeated.")],
    by: Annotated[
        list[str] | None, Option(metavar="LABEL", help="Each value of it is a stream. May be repeated.")
    ] = None,
    step: Annotated[str, Option(metavar="1m", help="The time between rows.")] = "1m",
    since: Annotated[str, Option(metavar="7d", help="Replay so much history first, without alarms.")] = "0",
    out: Annotated[Path | None, Option(metavar="FILE", help="Write that history as CSV, and stop.")] = None,
    model: Model = None,
    url: Url = None,
    prefix: Annotated[str, Option(help="Put this before each stream's id.")] = "",
    lag: Annotated[
        str | None, Option(metavar="30s", help="How far to stay behind. Default: a step, from 5s to 30s.")
    ] = None,
    silent_after: Annotated[
        str | None, Option(metavar="10m", help=f"{_SILENCE} Default: five steps, and at least 2m.")
    ] = None,
    ca_file: CaFile = None,
    listen: Listen = None,
) -> None:
    """Follow PromQL queries.

    Secrets are DIFFUSUM_PROMETHEUS_TOKEN, or DIFFUSUM_PROMETHEUS_USERNAME and DIFFUSUM_PROMETHEUS_PASSWORD. With _FILE
    after its name, each names a file.
    """
    queries, step_s, since_s = _named(query, by or []), round(seconds(step), 3), seconds(since)
    if step_s < 0.01:
        raise InputError("--step must be at least 0.01s.")
    if out and (url or not since_s):
        raise InputError("--out writes history and sends nothing, so it needs --since and takes no --url.")
    lag_s = min(max(step_s, 5), 30) if lag is None else seconds(lag)
    silence_s = max(_SILENT_STEPS * step_s, _SHORTEST_SILENCE_S) if silent_after is None else seconds(silent_after)
    from diffusum.connectors.prometheus.follow import Follower
    from diffusum.connectors.prometheus.pages import Plan
    from diffusum.connectors.prometheus.source import Source
    from diffusum.connectors.runtime import run
    from diffusum.connectors.sender import Sender

    async def work(health: "Health") -> None:
        server = Source(source, ca_file)
        follower = Follower(server, Plan(queries, by or [], step_s, prefix), since_s, lag_s, health)
        try:
            await (follower.write(out) if out else follower.follow(Sender(_destination(url, model, silence_s), health)))
        finally:
            await server.close()

    run(work, listen)


@app.command()
def mqtt(
    source: Annotated[str, Argument(metavar="URL", help="mqtt://HOST:PORT, or mqtts:// for TLS.")],
    topic: Annotated[list[str], Option(metavar="FILTER", help="Such as plant/#. May be repeated.")],
    gather: Annotated[
        bool, Option("--gather", help="A topic's last level is a sensor, and the rest its stream.")
    ] = False,
    window: Annotated[str, Option(metavar="1s", help="With --gather: readings so close are one row.")] = "1s",
    time: Annotated[
        str | None, Option(metavar="FIELD", help="The field with the time, or `arrival`. Default: detected.")
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="FIELD", help="One not to watch; * stands for any text. May be repeated.")
    ] = None,
    model: Model = None,
    url: Url = None,
    events_topic: Annotated[str | None, Option(metavar="TOPIC", help="Publish the service's events here.")] = None,
    silent_after: Annotated[str, Option(metavar="1h", help=_SILENCE)] = "1h",
    client_id: Annotated[str | None, Option(help="Names the session. Default: from the topics and --url.")] = None,
    mqtt_3: Annotated[bool, Option("--mqtt-3", help="For a broker that doesn't speak MQTT 5.")] = False,
    ca_file: CaFile = None,
    listen: Listen = None,
) -> None:
    """Follow MQTT topics, whose messages are JSON objects or bare numbers.

    Secrets are DIFFUSUM_MQTT_USERNAME and DIFFUSUM_MQTT_PASSWORD. With _FILE after its name, each names a file.
    """
    if importlib.util.find_spec("paho") is None:
        raise InputError("This needs the extra `mqtt`: from a clone, pip install '.[mqtt]'.")
    for one in topic:
        if not one or not re.fullmatch(r"(([^+#/]*|\+)/)*([^+#/]*|\+|#)", one):
            raise InputError(f"{one!r} is no topic filter: + stands for one whole level, and # for all the last.")
    if events_topic is not None and not re.fullmatch(r"[^+#]+", events_topic):
        raise InputError("--events-topic must be a topic, without + or #.")
    from diffusum.connectors.mqtt.bridge import Bridge, Options
    from diffusum.connectors.mqtt.broker import Broker
    from diffusum.connectors.mqtt.messages import Layout
    from diffusum.connectors.runtime import run
    from diffusum.connectors.sender import Sender

    destination = _destination(url, model, seconds(silent_after))
    options = Options(Layout(gather, time, ignore or ()), seconds(window), events_topic)
    digest = hashlib.sha256(repr([*sorted(topic), destination.url]).encode()).hexdigest()

    async def work(health: "Health") -> None:
        broker = Broker(source, topic, client_id or f"diffusum-{digest[:12]}", ca_file, mqtt_3, health)
        await Bridge(broker, Sender(destination, health), options, health).run()

    run(work, listen)


def _destination(url: str | None, model: str | None, silent_after_s: float) -> "Destination":
    from diffusum.client.asynchronous import DEFAULT_URL
    from diffusum.connectors.sender import Destination

    return Destination(url or os.environ.get("DIFFUSUM_URL") or DEFAULT_URL, model, silent_after_s)


def _named(arguments: list[str], labels: list[str]) -> dict[str, str]:
    queries: dict[str, str] = {}
    for argument in arguments:
        match = re.fullmatch(r"\s*([\w.:-]+)\s*=(?![=~])(.+)", argument, re.DOTALL)
        if not match:
            raise InputError(f"--query takes NAME=PROMQL, such as load=node_load1, not {argument!r}.")
        if match[1] in (*queries, *labels, "time", "stream"):
            raise InputError(f"The name {match[1]!r} is taken; give that query another.")
        queries[match[1]] = match[2]
    return queries
