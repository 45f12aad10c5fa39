"""Whether each model keeps its promise: its alarms, and those marked false, against the false alarms that were due."""

from diffusum.manifest import InService
from diffusum.service.runtime.metrics import Metrics
from diffusum.service.store.tallies import Tallies


async def records_in_service(tallies: Tallies, metrics: Metrics) -> dict[str, InService]:
    """With what this replica has counted since it last told the store."""
    if untold := metrics.take_tallies():
        await tallies.add(untold)
    records = await tallies.read()
    for model, record in records.items():
        metrics.promise_alarms.labels(model).set(record.alarms)
        metrics.promise_marked_false.labels(model).set(record.marked_false)
        metrics.promise_due.labels(model).set(record.false_alarms_due)
    return records
