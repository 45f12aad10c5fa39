"""What is wrong with a column itself, and not with its level. A notice is (row, column, kind, age, ended)."""

OUTAGE, INTERMITTENT, UNSEEN = range(3)
_FIELDS = 5
Notices = list[int]  # end to end, which a kernel builds quickest


def each(notices: Notices) -> list[tuple[int, ...]]:
    return [tuple(notices[at : at + _FIELDS]) for at in range(0, len(notices), _FIELDS)]
