"""Applies a command, which is any job that brings no rows, to its stream."""

from diffusum.service.lifecycle.feedback import accept, mark_fault, pause, suppress_like
from diffusum.service.lifecycle.settings import configure
from diffusum.service.lifecycle.silence import check_silence, holds_a_source, note_source
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.lifecycle.transitions import delete, restart, unknown_stream
from diffusum.service.streams.answers import state_of
from diffusum.service.streams.jobs import (
    CheckSilence,
    Command,
    Configure,
    Delete,
    MarkFault,
    NoteSource,
    Pause,
    Reset,
    Suppress,
)
from diffusum.service.streams.views import StreamState


def apply_command(txn: Transaction, job: Command) -> StreamState | None:
    stream, record = job.stream, txn.current(job.stream)
    if isinstance(job, Configure):
        return state_of(stream, configure(txn, job, record))
    if isinstance(job, CheckSilence):
        check_silence(txn, job, record)
        return None
    if isinstance(job, NoteSource):
        note_source(txn, job, record)
        return None
    if isinstance(job, Suppress):
        suppress_like(txn, job, record)
        return None
    if isinstance(job, MarkFault):
        mark_fault(txn, job, record)
        return None
    if record is None:
        raise unknown_stream(stream)
    if isinstance(job, Delete):
        if job.idle_since is None or (record.active_at <= job.idle_since and not holds_a_source(stream, record)):
            delete(txn, stream, record)
        return None
    model = txn.models.of(record.setup)
    if isinstance(job, Pause):
        return state_of(stream, pause(txn, job, record, model))
    if isinstance(job, Reset):
        return state_of(stream, restart(txn, stream, record, model, "reset"))
    return state_of(stream, accept(txn, stream, record, model))
