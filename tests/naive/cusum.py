"""Twin of `detectors/cusum.py`, with `further_changes.py` and the tracker in `incidents.py`."""

import numpy as np

from diffusum.detectors.members import FIRST_KNOWN, NO_FEATURE

GRID = 2.0**-20


class Hold:
    """With `min_rows`: a row whose largest Z is half the threshold or more counts only once enough come in a row."""

    def __init__(self, threshold, rows):
        self.threshold, self.rows, self.loud = threshold, rows, []

    def cap(self, z):
        if self.rows == 1:
            return np.inf
        self.loud.append(max(z) >= self.threshold / 2)
        if not self.loud[-1]:
            return self.threshold / (self.rows - 0.5)
        return np.inf if self.loud[-self.rows :] == [True] * self.rows else 0.0


class Sums:
    """Y_k(t) = max(0, Y_k(t − 1) + Z_k(t)), and for each the row after it last stood at zero."""

    def __init__(self, size, next_row):
        self.values, self.onsets = np.zeros(size), np.full(size, next_row)

    def add(self, z, t):
        self.values = np.maximum(self.values + z, 0)
        self.onsets[self.values == 0] = t + 1

    def onset(self):
        """Of the winning sum; of the last, if several tie."""
        return self.onsets[self.values == self.values.max()][-1]


class Behaviour:
    """How each member's Z has behaved since the last alarm, and what the incidents before that had added."""

    def __init__(self, normal):
        self.normal = normal
        self.mean, self.variance, self.old_offset, self.old_excess, self.old_variance = np.zeros((5, len(normal)))

    def excess(self):
        return self.old_excess + np.maximum(self.mean - self.normal - self.old_offset, 0)

    def learn(self, z, rate, which):
        variance = (1 - rate) * (self.variance + rate * (z - self.mean) ** 2)
        self.variance = np.where(which, variance, self.variance)
        self.mean = np.where(which, (1 - rate) * self.mean + rate * z, self.mean)

    def begin_anew(self):
        learned = self.mean != 0
        self.old_excess = np.where(learned, self.excess(), self.old_excess)
        self.old_offset = np.where(learned, self.mean - self.normal, self.old_offset)
        self.old_variance = np.where(learned, np.maximum(self.old_variance, self.variance), self.old_variance)
        self.mean, self.variance = np.zeros((2, len(learned)))


class Cusum:
    """One stream. `alarms` maps a row to (slot, onset, sums), and `cleared` maps a row to a set of slots."""

    def __init__(self, members, threshold, latches, min_rows, lags, accepted, cases):
        self.members, self.threshold, self.latches, self.cases = members, threshold, latches, cases
        self.evidence_rows, self.edge = min_rows + lags if min_rows > 1 else 1, lags + 1
        self.one_feature = (members.feature != NO_FEATURE) & (members.partner == NO_FEATURE)
        self.groups = [
            ("feature", feature) if one else ("change", change)
            for one, feature, change in zip(self.one_feature, members.feature, members.change, strict=True)
        ]
        self.path, self.alarms, self.cleared = [], {}, {}
        self.start(0)
        if accepted:
            self.open[0], self.accepted = [], {0}

    def start(self, next_row):
        self.first, self.second = Sums(len(self.members), next_row), Sums(len(self.members), next_row)
        self.open, self.accepted, self.age = {}, set(), 0  # `open` maps a slot to the members that it claims
        self.behaviour, self.disturbed = Behaviour(self.members.normal_mean), set()
        self.hold = Hold(self.threshold, self.evidence_rows)

    def take(self, z):
        t, floor = len(self.path), self.threshold / 2
        ceiling = max(self.threshold, floor + 10)
        z = np.round(np.nan_to_num(z).clip(-1e6, 1e6) / GRID) * GRID
        cap = self.hold.cap(z)
        if cap < z.max():
            self.cases.add("capped" if cap else "held back")
        z = np.minimum(z, max(cap, GRID))

        if not self.open:
            self.first.add(z, t)
            self.path.append(self.first.values.max())
            if self.path[-1] >= self.threshold:
                self.alarm(self.first, t)
                self.first.values = np.minimum(self.first.values, ceiling)
                if not self.latches:
                    self.start(t + 1)
            return

        self.first.add(np.where(self.first.values > floor, z * self.members.drain, z), t)
        self.first.values = np.minimum(self.first.values, ceiling)
        self.path.append(self.first.values.max())
        on_probation = self.accepted and self.age < 100
        self.age += 1
        if self.path[-1] <= floor and not on_probation:
            if self.accepted:
                self.cases.add("accepted incident ended")
            if set(self.open) - self.accepted:
                self.cleared[t] = set(self.open) - self.accepted
            self.start(t + 1)
        elif len(self.members.normal_spread):
            self.advance_second_sums(z, t)
            second = self.second.values.max()
            self.open_or_end_one(t)
            if set(self.open) == self.accepted:
                self.path[-1] = second

    def alarm(self, sums, t):
        """The incident claims the group of its lead: a specific member, if one has 0.3 of the largest sum."""
        specific = sums.values * (self.one_feature | (self.members.change >= FIRST_KNOWN))
        lead = specific.argmax() if specific.max() >= 0.3 * sums.values.max() else sums.values.argmax()
        if lead != sums.values.argmax():
            self.cases.add("specific lead")
        if not specific[lead]:
            self.cases.add("whole-row lead")
        high, slot = self.behaviour.mean > 0, min(set(range(8)) - set(self.open))
        group = [k for k in range(len(high)) if self.groups[k] == self.groups[lead]]
        self.open[slot] = [k for k in group if high[lead] or not high[k]]
        self.alarms[t], self.age = (slot, sums.onset(), sums.values.copy()), 0
        self.behaviour.begin_anew()
        self.second = Sums(len(high), t + 1)

    def advance_second_sums(self, z, t):
        """Z' = normal mean + (Z − normal mean − allowance) / (spread since the alarm / normal spread)"""
        normal, behaviour = self.members.normal_mean, self.behaviour
        rows = np.clip(self.age - self.edge, 1, 256)
        if self.age <= self.edge + 16:
            self.disturbed |= {self.groups[k] for k in np.flatnonzero(self.first.values > self.threshold / 2)}
            step = 0
        else:
            noise, excess = np.sqrt(2 * abs(normal) / rows), behaviour.excess()
            allowance = np.maximum(excess + noise, 4 * excess - 5 * noise)
            spread = np.sqrt(np.maximum(behaviour.variance, behaviour.old_variance))
            step = normal + (z - normal - allowance) / np.maximum(spread / self.members.normal_spread, 1)
            if self.evidence_rows > 1:
                step = np.minimum(step, self.threshold / (self.evidence_rows - 0.5))
            doubted = ~self.one_feature | [group in self.disturbed for group in self.groups]
            step = np.where(doubted, np.minimum(step, self.threshold / (2 * self.edge)), step)
        self.second.add(np.where(z == 0, 0, step), t)
        if self.age > self.edge:
            behaviour.learn(z, 1 / rows, (z != 0) & (self.second.values < self.threshold / 4))

    def open_or_end_one(self, t):
        if self.second.values.max() >= self.threshold + 4:
            if len(self.open) < 8:
                self.cases.add("further change beside an accepted one" if self.accepted else "further change")
                self.alarm(self.second, t)
                return
            self.cases.add("no room")
        if len(self.open) < 2 or self.age <= 16:
            return
        drained = self.first.values <= self.threshold / 2
        ended = {slot for slot, claimed in self.open.items() if drained[claimed].all()} - self.accepted
        if ended == set(self.open):
            ended.remove(min(ended))
            self.cases.add("the last one waits")
        if ended:
            self.cases.add("one of several ended")
            self.open = {slot: claimed for slot, claimed in self.open.items() if slot not in ended}
            self.cleared[t], self.age = ended, 0
            self.behaviour, self.second = Behaviour(self.members.normal_mean), Sums(len(drained), t + 1)
