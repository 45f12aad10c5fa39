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

from collections.abc import Sequence
from typing import Any

import numpy as np

from diffusum.core.arrays import Floats, compiled
from diffusum.core.schema import struct
from diffusum.core.state import Header
from diffusum.detectors.members import FIRST_KNOWN, NO_FEATURE, Members

GRACE_ROWS = 16


@struct
class Tuning:
    margin_nats: float = 4.0  # over the threshold, so that even a long incident is seldom more than one alarm
    grace_rows: float = GRACE_ROWS  # after an alarm, in which whatever happens is part of it
    memory_rows: float = 256.0
    far_larger: float = 4.0
    bystander: float = 0.3


@struct
class Trait:
    """What the model knows of a member."""

    normal_mean: float
    normal_spread: float
    group: int  # shared by members that read one feature, or look for one change in the whole row
    specific: bool  # of one feature, or of a known change
    one_feature: bool


@struct
class Member:
    claims: int  # a bit for each incident
    disturbed: int  # of the group that has this member's number
    average: float
    variance: float
    old_offset: float  # from before the latest alarm: the mean less the normal mean,
    old_excess: float  # the excess,
    old_variance: float  # and the largest variance


def traits_of(members: Members) -> Any:
    """Empty if the members' normal spreads aren't known, and then no further change is looked for."""
    traits = np.zeros(len(members.normal_spread), Trait).view(np.recarray)
    if len(traits):
        traits.normal_mean, traits.normal_spread = members.normal_mean, members.normal_spread.clip(1e-9)
        traits.one_feature = one = (members.feature != NO_FEATURE) & (members.partner == NO_FEATURE)
        traits.specific = one | (members.change >= FIRST_KNOWN)
        traits.group = np.unique(np.where(one, members.feature, -1 - members.change), return_inverse=True)[1]
    return np.asarray(traits)


@compiled
def _lead(sums: Floats, traits: Sequence[Trait], tuning: Tuning) -> int:
    """The member that an alarm is about: one feature's own, if that has evidence enough."""
    top = best = 0
    for k in range(len(sums)):
        top = k if sums[k] > sums[top] else top
        best = k if sums[k] * traits[k].specific > sums[best] * traits[best].specific else best
    return best if sums[best] * traits[best].specific >= tuning.bystander * sums[top] else top


@compiled
def claim(slot: int, sums: Floats, members: Sequence[Member], traits: Sequence[Trait], tuning: Tuning) -> None:
    """Give a new incident its members, and begin anew to learn how all of them behave."""
    lead = _lead(sums, traits, tuning)
    larger = members[lead].average > 0
    for k, member in enumerate(members):
        member.claims &= ~(1 << slot)
        # A member that an earlier incident keeps high would keep this one open.
        if traits[k].group == traits[lead].group and (larger or member.average <= 0):
            member.claims |= 1 << slot
        if member.average:
            member.old_excess = _excess(member, traits[k])
            member.old_offset = member.average - traits[k].normal_mean
            member.old_variance = max(member.old_variance, member.variance)
        member.average = member.variance = 0.0


@compiled
def _excess(member: Member, trait: Trait) -> float:
    return member.old_excess + max(member.average - trait.normal_mean - member.old_offset, 0.0)


@compiled
def relearn(members: Sequence[Member]) -> None:
    """One of several incidents has ended. Forget it, or it could come again unseen."""
    for member in members:
        member.average = member.variance = member.old_offset = member.old_excess = member.old_variance = 0.0


@compiled
def forget_disturbed(sums: Floats, members: Sequence[Member], traits: Sequence[Trait]) -> None:
    """While a fault comes and goes, only a feature that it leaves alone can show a further change."""
    for k in range(len(sums)):
        sums[k] *= traits[k].specific and not members[traits[k].group].disturbed


@compiled
def drained(slots: int, sums: Floats, floor: float, members: Sequence[Member]) -> int:
    """Those of `slots` whose members have all fallen to the floor."""
    for k in range(len(sums)):
        if sums[k] > floor:
            slots &= ~members[k].claims
    return slots


@compiled
def advance(
    z: Floats,
    first_sums: Floats,
    sums: Floats,
    header: Header,
    members: Sequence[Member],
    traits: Sequence[Trait],
    tuning: Tuning,
    lags: int,
    evidence_rows: int,
) -> None:
    """Advance the second `sums` over one row of Z."""
    threshold, edge = header.threshold, lags + 1  # a step disturbs so many innovations, as it begins and as it ends
    seen = min(max(header.age - edge, 1.0), tuning.memory_rows)
    cap = threshold / (evidence_rows - 0.5) if evidence_rows > 1 else np.inf
    for k, member in enumerate(members):
        group, normal = members[traits[k].group], traits[k].normal_mean
        if header.age <= edge + tuning.grace_rows:
            group.disturbed |= first_sums[k] > threshold / 2
        elif z[k] != 0:  # which is no evidence
            noise, excess = np.sqrt(2 * abs(normal) / seen), _excess(member, traits[k])
            allowance = excess + noise + (tuning.far_larger - 1) * max(excess - 2 * noise, 0.0)
            widened = max(np.sqrt(max(member.variance, member.old_variance)) / traits[k].normal_spread, 1.0)
            step = min(normal + (z[k] - normal - allowance) / widened, cap)
            if group.disturbed or not traits[k].one_feature:
                step = min(step, threshold / (2 * edge))  # or the incident's end would be the next alarm
            sums[k] = max(sums[k] + step, 0.0)
        if header.age > edge and z[k] != 0 and sums[k] < threshold / 4:
            offset = z[k] - member.average
            member.average += offset / seen
            member.variance += (offset * (z[k] - member.average) - member.variance) / seen
