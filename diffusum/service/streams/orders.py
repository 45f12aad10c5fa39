"""Hands each job that brings no rows to its rule."""

from diffusum.service.streams.answers import accept, forgive, pause
from diffusum.service.streams.draft import Draft
from diffusum.service.streams.jobs import CheckSilence, Configure, Delete, Forgive, Order, Pause, Reset
from diffusum.service.streams.life import configure, delete, restart, unknown_stream
from diffusum.service.streams.silence import check_silence
from diffusum.service.streams.views import StreamState


def manage(draft: Draft, job: Order) -> StreamState | None:
    stream, record = job.stream, draft.current(job.stream)
    if isinstance(job, Configure):
        return configure(draft, job, record).view(stream)
    if isinstance(job, CheckSilence):
        check_silence(draft, job, record)
        return None
    if isinstance(job, Forgive):
        forgive(draft, job, record)
        return None
    if record is None:
        raise unknown_stream(stream)
    if isinstance(job, Delete):
        if job.idle_since is None or record.active_at <= job.idle_since:
            delete(draft, stream, record)
        return None
    model = draft.models.named(record.setup.model, record.setup.features)[1]
    if isinstance(job, Pause):
        return pause(draft, job, record, model).view(stream)
    if isinstance(job, Reset):
        return restart(draft, stream, record, model, "reset").view(stream)
    return accept(draft, stream, record, model).view(stream)
