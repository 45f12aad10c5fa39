"""Incidents: those that are open, each one's details, and operators' feedback on them."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response

from diffusum.alerts.suppression import Suppression, from_alarm, from_rows
from diffusum.events import BUILT_IN_CHANGES, Event
from diffusum.service.api import wire
from diffusum.service.api.access import WHO
from diffusum.service.api.decoding import decode
from diffusum.service.api.responses import json_response, read_body
from diffusum.service.api.routes.openapi import bodies
from diffusum.service.api.routes.streams import MOST_OPTIONS_BYTES, StreamId, incident_rows, run_job
from diffusum.service.problems import Problem
from diffusum.service.runtime.batcher import Batcher
from diffusum.service.store.open_incidents import Member
from diffusum.service.store.opening import Store
from diffusum.service.streams import views
from diffusum.service.streams.jobs import Accept, MarkFault, Pause, Suppress
from diffusum.service.streams.records import Record, timestamp

IncidentId = Annotated[str, Path(max_length=200)]
_GROUPS_SHOWN, _SHOWN_OF_A_GROUP = 60, 3
_STILL_OPEN_ROWS = 256


def incident_routes(store: Store, batcher: Batcher) -> APIRouter:
    router = APIRouter(prefix="/v1", tags=["incidents"])

    async def found(stream: str, incident: str) -> views.Incident:
        """An open or suppressed incident is known to its stream, even if nothing else of it is still kept."""
        kept, record = await store.incidents.get(stream, incident), await store.records.get(stream)
        opened = [one for one in record.setup.incidents if one.id == incident] if record else []
        suppressed = [one.alarm for one in record.setup.suppressions if one.alarm.id == incident] if record else []
        if not (kept or opened or suppressed):
            raise Problem("unknown_incident", f"Stream {stream!r} has no incident {incident!r}, or it has expired.")
        kept = kept or views.Incident([*opened, *suppressed][0])
        kept.open, kept.excused = bool(opened), bool(suppressed)
        return kept

    @router.get("/incidents", **bodies(wire.OpenIncidents))
    async def list_open(
        group: Annotated[str | None, Query(max_length=500, description="Only this group, and more of it.")] = None,
        after: Annotated[str, Query(max_length=200, description="With `group`: after this stream.")] = "",
        limit: Annotated[int, Query(ge=1, le=1000)] = 50,
    ) -> Response:
        """What is wrong now. Incidents about the same feature and direction, or the same named fault, are a group."""
        sizes = await store.open.groups()
        shown = [(group, sizes[group])] if group is not None else sizes.most_common(_GROUPS_SHOWN)
        each = _SHOWN_OF_A_GROUP if group is None else limit
        members = {name: await store.open.members(name, after, each) for name, _ in shown}
        opened = await _events_of(store, [member for own in members.values() for member in own])
        groups = [
            wire.Group(name, size, [opened[one.incident] for one in members[name] if one.incident in opened])
            for name, size in shown
        ]
        return json_response(wire.OpenIncidents(groups, await store.open.count()))

    @router.get("/faults", **bodies(wire.Faults))
    async def list_faults() -> Response:
        """The incidents that were named as faults. Their rows are kept, for `diffusum train --changed-from`."""
        return json_response(wire.Faults(await store.incidents.faults()))

    @router.get("/streams/{stream}/incidents/{incident}", **bodies(views.Incident))
    async def get_incident(stream: StreamId, incident: IncidentId) -> Response:
        return json_response(await found(stream, incident))

    @router.post("/streams/{stream}/feedback", **bodies(views.Incident, wire.FeedbackRequest))
    async def give_feedback(stream: StreamId, request: Request) -> Response:
        """After `false_alarm`, the stream passes over excursions of that kind and size. A `fault` becomes samples."""
        given = decode(await read_body(request.scope, request.receive, MOST_OPTIONS_BYTES), wire.FeedbackRequest)
        incident, signed = await found(stream, given.incident), _signature(store, request)
        name = _checked_name(given, incident.alarm)
        feedback = views.Feedback(signed.by, signed.at, given.verdict, name, given.note or None)
        await store.incidents.annotate(incident.alarm, "feedback", feedback)
        record = await store.records.get(stream) if given.verdict == "false_alarm" else None
        suppression = await _suppression(store, incident, record) if record else None
        await run_job(batcher, Suppress(stream, given.incident, suppression))
        if given.verdict == "fault":
            await run_job(batcher, MarkFault(stream, incident.alarm))
        return json_response(await found(stream, given.incident))

    @router.delete("/streams/{stream}/feedback/{incident}", status_code=204, **bodies(None))
    async def withdraw_feedback(stream: StreamId, incident: IncidentId) -> Response:
        """Undo a `false_alarm` or a `fault`."""
        await store.incidents.annotate((await found(stream, incident)).alarm, "feedback", None)
        return await run_job(batcher, Suppress(stream, incident, None))

    @router.post("/streams/{stream}/accept", **bodies(views.StreamState))
    async def accept_stream(stream: StreamId, request: Request) -> Response:
        """Make what the stream does now its normal, as after a repair or a deployment, and clear its alarms."""
        record = await store.records.get(stream)
        answer = await run_job(batcher, Accept(stream))
        if record:
            await sign_acceptance(store, request, record)
        return answer

    @router.post("/streams/{stream}/pause", **bodies(views.StreamState, wire.PauseRequest))
    async def pause_stream(stream: StreamId, request: Request) -> Response:
        """For maintenance: rows are counted, but neither judged nor learned, and silence is no event. 0 ends it."""
        body = await read_body(request.scope, request.receive, MOST_OPTIONS_BYTES)
        return await run_job(batcher, Pause(stream, decode(body, wire.PauseRequest).for_s))

    return router


async def sign_acceptance(store: Store, request: Request, before: Record) -> None:
    for alarm in (one for one in before.setup.incidents if one.type == "alarm"):
        await store.incidents.annotate(alarm, "accepted", _signature(store, request))


def _signature(store: Store, request: Request) -> views.Signature:
    return views.Signature(request.scope.get(WHO, "anyone"), timestamp(store.clock.now()))


async def _events_of(store: Store, members: list[Member]) -> dict[str, Event]:
    records, failures = await store.records.load(list({member.stream for member in members}))
    opened = {event.id: event for record in records.values() if record for event in record.setup.incidents}
    await store.open.repair(stale=[one for one in members if one.incident not in opened and one.stream not in failures])
    return opened


def _checked_name(given: wire.FeedbackRequest, alarm: Event) -> str | None:
    name = " ".join((given.name or "").split()) or None
    if alarm.type == "silent":
        raise Problem("invalid", "A silence takes no feedback; pause the stream, or raise its silent_after_s.")
    if name and given.verdict == "false_alarm":
        raise Problem("invalid", "Only a fault has a name; a remark goes in `note`.", field="name")
    if name and (name in BUILT_IN_CHANGES or not name.isprintable()):
        detail = f"A fault's name must be printable, and none of {', '.join(BUILT_IN_CHANGES)}."
        raise Problem("invalid", detail, field="name")
    return name


async def _suppression(store: Store, incident: views.Incident, record: Record) -> Suppression:
    alarm = incident.alarm
    end = incident.cleared.index if incident.cleared else record.count + _STILL_OPEN_ROWS
    try:
        rows = await incident_rows(store, alarm.stream, alarm.id, None)
    except Problem as problem:
        if problem.reason != "unknown_incident":
            raise
        return from_alarm(alarm, end, record.setup.features)
    return from_rows(alarm, end, rows.features, rows.first, rows.x, rows.expected, rows.spread)
