"""Whether each model keeps its promise: its alarms, and those marked false, against the false alarms that were due."""

from diffusum.bundle.manifest import InService
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.store.counters import Counters


async def records_in_service(counters: Counters, metrics: Metrics) -> dict[str, InService]:
    """Add this replica's latest counts to the store's, and return the totals."""
    if counts := metrics.drain_counts():
        await counters.add(counts)
    records = await counters.read()
    for model, record in records.items():
        metrics.promise_alarms.labels(model).set(record.alarms)
        metrics.promise_marked_false.labels(model).set(record.marked_false)
        metrics.promise_due.labels(model).set(record.false_alarms_due)
    return records
