"""What is wrong with a column, apart from the stopping rule. A notice is (row, column, kind, age, ended)."""

OUTAGE, INTERMITTENT, UNSEEN, ABOVE_MAX, BELOW_MIN, GROWN_UP, GROWN_DOWN = range(7)
RECOVERED, ADAPTED = 1, 2  # how one has ended
_FIELDS = 5
Notices = list[int]  # end to end, which a kernel builds quickest


def each(notices: Notices) -> list[tuple[int, ...]]:
    return [tuple(notices[at : at + _FIELDS]) for at in range(0, len(notices), _FIELDS)]
