"""A stream's lifecycle: how it is created, configured, moved to another model and deleted."""

import random
import secrets
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from diffusum.bundle.builtin import is_auto
from diffusum.bundle.model import Model
from diffusum.core import durations
from diffusum.core.arrays import Floats
from diffusum.core.clock import Clock
from diffusum.core.segments import Segments
from diffusum.core.state import Streams, header_of
from diffusum.detectors.learned import header_of as learned_header_of
from diffusum.engine import pipeline
from diffusum.errors import InputError
from diffusum.events import OnAlarm
from diffusum.service.history import entries, recordings
from diffusum.service.history.changes import Transfer
from diffusum.service.history.ring_buffer import Span, kept
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.problems import Problem
from diffusum.service.streams.jobs import Configure
from diffusum.service.streams.records import Record, Setup
from diffusum.service.streams.views import StreamOptions


def start(
    txn: Transaction, stream: str, name: str, model: Model, arl: float | None, on_alarm: OnAlarm, reason: str
) -> Record:
    """Give a stream fresh sums under a model. One that exists keeps its count, and what it has learned."""
    manifest, old = model.manifest, txn.current(stream)
    if old is None:
        old = Record(Setup(secrets.token_hex(8), txn.now, name, "", "", 0, 0, False))
    elif old.setup.model_hash != manifest.content_hash:
        txn.moved.append((stream, name))
    old = txn.end_incidents(old, "alarm", reason)
    state, learned = model.fresh_state(arl, on_alarm, old.count), _learned(txn, stream, old, model)
    header_of(state).missing_cells = old.missing
    header_of(state).adapt_after_s = durations.adapt_after(old.setup.adapt_after)
    setup = replace(
        old.setup,
        model=name,
        model_hash=manifest.content_hash,
        model_created=manifest.created,
        model_since=old.setup.model_since if old.setup.model_hash == manifest.content_hash else old.count,
        arl=manifest.calibration.arl if arl is None else arl,
        arl_chosen=arl is not None,
        threshold=float(header_of(state).threshold),
        on_alarm=on_alarm,
        held=(),
    )
    return with_ring(
        txn, stream, with_state(txn, stream, replace(old, setup=setup), model, Streams(state, learned)), model
    )


def restart(txn: Transaction, stream: str, record: Record, model: Model, reason: str) -> Record:
    setup = record.setup
    check_version(txn, setup, model)
    return start(txn, stream, setup.model, model, setup.arl if setup.arl_chosen else None, setup.on_alarm, reason)


def is_outdated(setup: Setup, model: Model) -> bool:
    """The built-in model has no features until a first row comes, and starts afresh then."""
    return setup.model_hash != model.manifest.content_hash or (is_auto(model) and not setup.features)


def check_version(txn: Transaction, setup: Setup, model: Model) -> None:
    """A stream moves to a newer model at once, but back only when no replica serves the newer, so it can't flap."""
    manifest = model.manifest
    newer = (setup.model_created, setup.model_hash) > (manifest.created, manifest.content_hash)
    served = f"{setup.model}/{setup.model_hash}" in txn.served
    if newer and served and setup.model_hash != manifest.content_hash:
        detail = f"This stream is on a newer version of {setup.model!r} than this replica has; retry."
        raise Problem("newer_model", detail)


def configure(txn: Transaction, job: Configure, record: Record | None) -> Record:
    stream, options, old = job.stream, job.options, record.setup if record else None
    name, model = txn.models.named(options.model, old.features if old else (), _checked(options).timezone)
    if options.timezone and not is_auto(model):
        detail = f"Model {name!r} has its own time zone, from `diffusum train --timezone`; timezone is for auto."
        raise Problem("invalid", detail, field="timezone")
    arl = model.manifest.calibration.arl if options.arl is None else options.arl
    if old and old.model == name:
        check_version(txn, old, model)
    wanted = (name, model.manifest.content_hash, arl, options.on_alarm, options.timezone)
    if record is None or old is None or wanted != (old.model, old.model_hash, old.arl, old.on_alarm, old.timezone):
        record = start(txn, stream, name, model, options.arl, options.on_alarm, "reconfigured")
    if record.setup.adapt_after != options.adapt_after:
        header_of(txn.state(stream).states).adapt_after_s = durations.adapt_after(options.adapt_after)
    if record.setup.silent_after_s != options.silent_after_s:
        record = txn.end_incidents(record, "silent", "reconfigured")
        due = options.silent_after_s and txn.now + options.silent_after_s
        txn.deadlines[stream] = record.setup.pause_ends if record.setup.paused else due
    setup = replace(
        record.setup,
        silent_after_s=options.silent_after_s,
        arl_chosen=options.arl is not None,
        adapt_after=options.adapt_after,
        timezone=options.timezone,
    )
    return record if setup == record.setup else txn.rewrite(stream, replace(record, setup=setup))


def _checked(options: StreamOptions) -> StreamOptions:
    readers: dict[str, Callable[[str | None], object]] = {"adapt_after": durations.adapt_after, "timezone": Clock}
    for field, read in readers.items():
        try:
            read(getattr(options, field))
        except InputError as error:
            raise Problem("invalid", str(error), field=field) from None
    return options


def with_features(txn: Transaction, stream: str, record: Record, model: Model) -> Record:
    """Move a stream to the built-in model for other features. Those that stay keep all that they have."""
    old, state = record.setup, pipeline.with_features(txn.models.of(record.setup), model, txn.state(stream))
    record = with_ring(txn, stream, with_state(txn, stream, record, model, state), model)
    setup = replace(record.setup, ring_since=kept(old, record.count).start)
    txn.history.transfers.append(Transfer(Span(stream, old, kept(setup, record.count)), txn.positions[stream], setup))
    return txn.rewrite(stream, replace(record, setup=setup))


def delete(txn: Transaction, stream: str, record: Record) -> None:
    for kind in ("alarm", "silent"):
        record = txn.end_incidents(record, kind, "deleted")
    _drop_ring(txn, stream, record)
    txn.remove(stream)


def with_ring(txn: Transaction, stream: str, record: Record, model: Model) -> Record:
    """Give the stream a ring buffer of the configured size for this model's rows, dropping one that differs."""
    features, size = tuple(model.manifest.features), txn.retention.recent_rows
    if (record.setup.features, record.setup.ring) == (features, size):
        return record
    _drop_ring(txn, stream, record)
    ring = {"ring": size, "ring_tag": random.getrandbits(63)}
    setup = replace(record.setup, features=features, ring_since=record.count, recordings=(), **ring)
    return txn.rewrite(stream, replace(record, setup=setup))


def _drop_ring(txn: Transaction, stream: str, record: Record) -> None:
    txn.history.copies += recordings.copied(stream, record.setup, record.count, everything=True)[1]
    txn.history.purges += [(stream, record.setup)] * bool(record.setup.ring)


def with_state(txn: Transaction, stream: str, record: Record, model: Model, new: Streams) -> Record:
    setup = replace(record.setup, learned_features=() if new.learned is None else model.learned_features)
    # The built-in model has no features until a first row comes, and is learning while it waits.
    learning = not model.manifest.features if new.learned is None else bool(learned_header_of(new.learned).learning)
    record = replace(record, setup=setup, statistic=float(header_of(new.states).statistic), learning=learning)
    txn.set_state(stream, setup.model, model, new)
    return txn.rewrite(stream, record)


def _learned(txn: Transaction, stream: str, old: Record, model: Model) -> Floats | None:
    """The stream's baseline under `model`."""
    setup, stored = old.setup, txn.unloaded.get(stream)
    if not model.learned_features:
        return None
    if set(setup.learned_features) != set(model.learned_features):
        return model.start(stream)
    before = np.frombuffer(stored.learned) if stored else txn.state(stream).learned
    assert before is not None
    learned = model.carried(stream, before, setup.learned_features, setup.model_hash == model.manifest.content_hash)
    if learned is not None and stored and stored.behind and set(model.manifest.features) <= set(setup.features):
        # Its own model is gone, so the rows since its checkpoint are learned under this one.
        values, times = entries.replayed(stored.behind, len(setup.features))
        rows = pipeline.Rows(values.take([setup.features.index(name) for name in model.manifest.features], 1), times)
        fresh = model.fresh_state(count=old.count - len(values))
        pipeline.advance(model, Streams(fresh[None], learned[None]), rows, Segments.whole(len(values)))
    return learned


def unknown_stream(stream: str) -> Problem:
    return Problem("unknown_stream", f"There is no stream {stream!r}; its first observation or a PUT creates it.")
