"""What the scenarios ask of a run. A judge takes a `Run`, and yields a sentence for each thing that is wrong with it.

Rows count from 0, and a range of rows includes its last.
"""

from dataclasses import dataclass

import numpy as np

ARL = 10_000
ORDINARY = "ordinary_"


@dataclass(frozen=True)
class Run:
    """A scenario's input and its events. The judge's questions pass over alarms on ordinary features alone."""

    times: np.ndarray | None
    columns: dict[str, np.ndarray]
    events: list
    control: "Run | None" = None

    @property
    def rows(self):
        return len(next(iter(self.columns.values())))

    def alarms(self, first=0, last=np.inf, feature=None):
        def is_about(alarm):
            names = [one.name for one in alarm.features]
            return feature in names if feature else not names or any(not n.startswith(ORDINARY) for n in names)

        return [one for one in self.events if one.type == "alarm" and first <= one.index <= last and is_about(one)]

    def end_of(self, alarm):
        return next((one for one in self.events if one.type == "cleared" and one.incident == alarm.id), None)

    def is_open(self):
        """For each row, whether an incident is open on it."""
        is_open = np.zeros(self.rows, bool)
        for alarm in self.alarms():
            is_open[alarm.index : end.index if (end := self.end_of(alarm)) else None] = True
        return is_open


def caught(first, last, feature=None):
    def judge(run):
        if not run.alarms(first, last, feature):
            yield f"no alarm on rows {first} to {last}"

    return judge


def at_most(count, *ranges):
    """So many alarms in all, in these (first, last) ranges of rows."""

    def judge(run):
        rows = [alarm.index for first, last in ranges for alarm in run.alarms(first, last)]
        if len(rows) > count:
            yield f"alarms on rows {rows}, where {count} are allowed"

    return judge


def quiet(first=0, last=np.inf):
    """No more alarms than one, plus twice those that are due."""
    return lambda run: at_most(1 + int(2 * (min(last, run.rows) - first) / ARL), (first, last))(run)


def of_first_alarm(first, check):
    """Applies `check(run, alarm)` to the first alarm from that row on. `caught` says if there is none."""
    return lambda run: (fault for alarm in run.alarms(first)[:1] for fault in check(run, alarm))


def ends(raised_from, reason, first, last):
    def check(run, alarm):
        end = run.end_of(alarm)
        if not (end and end.reason == reason and first <= end.index <= last):
            seen = f"was {end.reason} at {end.index}" if end else "never ended"
            yield f"the alarm of row {alarm.index} {seen}; it should be {reason} on rows {first} to {last}"

    return of_first_alarm(raised_from, check)


def stays_open(raised_from, until=np.inf):
    def check(run, alarm):
        if (end := run.end_of(alarm)) and end.index < until:
            yield f"the alarm of row {alarm.index} was {end.reason} at {end.index}"

    return of_first_alarm(raised_from, check)


def expects(raised_from, level, within):
    def check(run, alarm):
        expected = alarm.features[0].expected
        if expected is None or abs(expected - level) > within:
            yield f"it should expect {level}: {alarm.summary}"

    return of_first_alarm(raised_from, check)
