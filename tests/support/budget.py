"""A warning that can be made to escalate, under the model `plant`."""

BUDGETED = {"name": "ranked", "streams": "ranked-*", "model": "plant", "pages_per_week": 1}
_START = 1_772_409_600


def raise_warning(http, stream, **fields):
    """Gives the warning, and a function that gives its escalation. A worse alarm an hour before sets the level."""

    def send(name, temperatures, minute):
        times = [_START + 60 * (minute + row) for row in range(len(temperatures))]
        body = {"x": [[10, 20, one] for one in temperatures], "time": times, **fields}
        return http.post(f"/v1/streams/{name}/observations", json=body).json()["events"]

    send(f"{stream}-before", [30] * 3 + [50], 0)
    (warning,) = send(stream, [30] * 3 + [40], 60)
    assert warning["severity"] == "warning"
    return warning, lambda: next(one for one in send(stream, [90] * 9, 64) if one["reason"] == "escalated")
