"""A stream's lifecycle: how it is started afresh, moved to another model and deleted."""

import random

import numpy as np
from msgspec.structs import replace

from diffusum.alerts import policy
from diffusum.bundle.builtin import is_auto
from diffusum.bundle.model import Model
from diffusum.core import durations
from diffusum.core.arrays import Floats
from diffusum.core.segments import Segments
from diffusum.core.state import Streams, header_of
from diffusum.detectors.learned import header_of as learned_header_of
from diffusum.engine import pipeline
from diffusum.service.history import entries, recordings
from diffusum.service.history.changes import Transfer
from diffusum.service.history.ring_buffer import Span, kept
from diffusum.service.lifecycle.transaction import Transaction
from diffusum.service.problems import Problem
from diffusum.service.streams.records import Record, Setup


def start(txn: Transaction, stream: str, old: Record, name: str, model: Model, reason: str) -> Record:
    """Give a stream fresh sums under a model. It keeps its count, and what it has learned."""
    manifest = model.manifest
    if old.setup.model_hash not in ("", manifest.content_hash):
        txn.moved.append((stream, name))
    old = txn.end_incidents(old, "alarm", reason)
    state, learned = model.fresh_state(None, old.setup.on_alarm, old.count), _learned(txn, stream, old, model)
    header_of(state).missing_cells = old.missing
    setup = replace(
        without_held_alarms(old.setup),
        own=old.setup.own_settings,
        model=name,
        model_hash=manifest.content_hash,
        model_created=manifest.created,
        model_since=old.setup.model_since if old.setup.model_hash == manifest.content_hash else old.count,
    )
    record = with_state(txn, stream, replace(old, setup=setup), model, Streams(state, learned))
    return with_ring(txn, stream, record, model)


def restart(txn: Transaction, stream: str, record: Record, model: Model, reason: str) -> Record:
    check_version(txn, record.setup, model)
    return start(txn, stream, record, record.setup.model, model, reason)


def without_held_alarms(setup: Setup) -> Setup:
    return replace(setup, held=(), policy=replace(setup.policy, held=(), ranked=None))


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
    """The state gets the stream's settings too, so that its rows replay without them."""
    setup, header = record.setup, header_of(new.states)
    arl = setup.own_settings.arl or policy.arl_of(setup.watch, model, setup.policy)
    header.threshold, header.adapt_after_s = model.threshold(arl), durations.adapt_after(setup.adapt_after)
    if header.has_rules or (setup.watch and setup.watch.features):
        policy.declare_rules(model, new, setup.watch)
    learned_features = () if new.learned is None else model.learned_features
    setup = replace(setup, arl=arl, threshold=float(header.threshold), learned_features=learned_features)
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
