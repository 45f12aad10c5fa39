"""A stream's labels, and the bounds on them."""

from collections.abc import Mapping

MOST_LABELS, LONGEST_NAME, LONGEST_VALUE = 32, 100, 200


def bounded(labels: Mapping[str, str]) -> dict[str, str]:
    """For a sender that can't be told: long values are cut, and labels that are too many or badly named left out.

    >>> bounded({"b": "2", "": "0", "a": "1"})
    {'a': '1', 'b': '2'}
    """
    names = sorted(name for name in labels if 0 < len(name) <= LONGEST_NAME)
    return {name: labels[name][:LONGEST_VALUE] for name in names[:MOST_LABELS]}
