"""While a stream is latched, a second set of sums looks for the next change.

A change in one feature disturbs many members, some strongly and some faintly, so none of them can simply
be trusted again. Instead each member's Z is compared with how it has behaved since the last alarm:

    Z' = normal mean + (Z − normal mean − 4 · excess) / (spread since the alarm / normal spread)

where the excess is how far its mean since the alarm lies above its normal mean. An undisturbed member is
as sensitive as ever, and a disturbed one fires only on a change several times as large.

Two incidents may cancel in a member, which then rises when one of them ends. So with several open, the
excess is the sum of what each of them added, and what any took away is not counted.

Each incident claims the members that showed it, and ends when their sums have drained.
"""

import numpy as np

from diffusum.core import state as word
from diffusum.core.arrays import Floats, compiled

# The rows of `traits` [5, K]. Members that read one feature, or look for one change in the whole row, share a GROUP.
NORMAL_MEAN, NORMAL_SPREAD, GROUP, SPECIFIC, ONE_FEATURE = range(5)
# The rows of a stream's table [8, K]. CLAIMS has a bit for each incident; DISTURBED is indexed by group.
# The last three are from before the latest alarm: the mean less the normal mean, the excess, and the largest variance.
CLAIMS, DISTURBED, MEAN, VARIANCE, SUM, OLD_OFFSET, OLD_EXCESS, OLD_VARIANCE = range(8)
TABLE_ROWS = 8

MARGIN_NATS = 4.0  # over the threshold, so that even a long incident is seldom more than one alarm
GRACE_ROWS = 16  # after an alarm, in which whatever happens is part of it
_MEMORY_ROWS = 256.0
_FAR_LARGER = 4.0
_BYSTANDER = 0.3


@compiled
def _lead(sums: Floats, traits: Floats) -> int:
    """The member that an alarm is about: one feature's own, if that has evidence enough."""
    top = best = 0
    for k in range(len(sums)):
        top = k if sums[k] > sums[top] else top
        best = k if sums[k] * traits[SPECIFIC, k] > sums[best] * traits[SPECIFIC, best] else best
    return best if sums[best] * traits[SPECIFIC, best] >= _BYSTANDER * sums[top] else top


@compiled
def claim(slot: int, sums: Floats, table: Floats, traits: Floats) -> None:
    """Give a new incident its members, and begin anew to learn how all of them behave."""
    lead = _lead(sums, traits)
    larger = table[MEAN, lead] > 0
    for k in range(len(sums)):
        claims = int(table[CLAIMS, k]) & ~(1 << slot)
        # A member that an earlier incident keeps high would keep this one open.
        if traits[GROUP, k] == traits[GROUP, lead] and (larger or table[MEAN, k] <= 0):
            claims |= 1 << slot
        table[CLAIMS, k] = claims
    for k in range(len(sums)):
        if table[MEAN, k]:
            table[OLD_EXCESS, k] = _excess(table, traits, k)
            table[OLD_OFFSET, k] = table[MEAN, k] - traits[NORMAL_MEAN, k]
            table[OLD_VARIANCE, k] = max(table[OLD_VARIANCE, k], table[VARIANCE, k])
        table[MEAN, k] = table[VARIANCE, k] = table[SUM, k] = 0.0


@compiled
def _excess(table: Floats, traits: Floats, k: int) -> float:
    return float(table[OLD_EXCESS, k] + max(table[MEAN, k] - traits[NORMAL_MEAN, k] - table[OLD_OFFSET, k], 0.0))


@compiled
def relearn(block: Floats, table: Floats) -> None:
    """One of several incidents has ended. Forget it, or it could come again unseen."""
    block[word.AGE] = 0.0
    for row in range(MEAN, TABLE_ROWS):
        for k in range(table.shape[1]):
            table[row, k] = 0.0


@compiled
def drained(open_slots: int, sums: Floats, floor: float, table: Floats) -> int:
    """Those of `open_slots` whose members have all fallen to the floor."""
    for k in range(len(sums)):
        if sums[k] > floor:
            open_slots &= ~int(table[CLAIMS, k])
    return open_slots


@compiled
def watch(
    row: Floats, state: Floats, block: Floats, table: Floats, traits: Floats, lags: int, evidence_rows: int
) -> float:
    """Advance the second sums over one row of Z, and give the largest."""
    members, threshold, count = len(row), state[word.THRESHOLD], state[word.COUNT] + 1
    age = block[word.AGE] = block[word.AGE] + 1
    edge = lags + 1  # a step disturbs the innovations for this many rows, as it begins and as it ends
    seen = min(max(age - edge, 1.0), _MEMORY_ROWS)
    cap = threshold / (evidence_rows - 0.5) if evidence_rows > 1 else np.inf
    top = 0.0
    for k in range(members):
        group, normal = int(traits[GROUP, k]), traits[NORMAL_MEAN, k]
        if age <= edge + GRACE_ROWS:
            table[DISTURBED, group] = max(table[DISTURBED, group], state[word.SUMS + k] > threshold / 2)
        elif row[k] != 0:  # which is no evidence
            noise, excess = np.sqrt(2 * abs(normal) / seen), _excess(table, traits, k)
            allowance = excess + noise + (_FAR_LARGER - 1) * max(excess - 2 * noise, 0.0)
            widened = max(np.sqrt(max(table[VARIANCE, k], table[OLD_VARIANCE, k])) / traits[NORMAL_SPREAD, k], 1.0)
            step = min(normal + (row[k] - normal - allowance) / widened, cap)
            if table[DISTURBED, group] or not traits[ONE_FEATURE, k]:
                step = min(step, threshold / (2 * edge))  # or the incident's end would be the next alarm
            table[SUM, k] = max(table[SUM, k] + step, 0.0)
        if table[SUM, k] == 0:
            state[word.SUMS + members + k] = count
        if age > edge and row[k] != 0 and table[SUM, k] < threshold / 4:
            offset = row[k] - table[MEAN, k]
            table[MEAN, k] += offset / seen
            table[VARIANCE, k] += (offset * (row[k] - table[MEAN, k]) - table[VARIANCE, k]) / seen
        top = max(top, table[SUM, k])
    return top
