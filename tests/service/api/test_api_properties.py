"""The API against a plain reference, and against its own OpenAPI document."""

import itertools

import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance

from benchmarks.support.processes import Replica
from diffusum import Detector
from tests.support.plant import decisions, eventful
from tests.support.web import post

ROWS = eventful(1, 2000)
ROWS[::40, 2] += 9
NAMES = st.sampled_from("ab")


def test_streams_behave_as_detectors_with_a_count(http, models):
    numbers = itertools.count()
    spare = {name: Detector.load(models / "plant") for name in "ab"}

    class Streams(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.prefix, self.count, self.start = f"machine-{next(numbers)}-", {}, {}

        def begin(self, name, arl=10_000, on_alarm="latch"):
            spare[name].arl, spare[name].on_alarm = arl, on_alarm
            spare[name].reset()
            self.start[name] = self.count.setdefault(name, 0)

        @rule(name=NAMES, size=st.integers(1, 60), offset=st.none() | st.integers(-70, 2))
        def observe(self, name, size, offset):
            count = self.count.get(name, 0)
            first = max(count + (offset or 0), 0)
            answer = post(
                http, self.prefix + name, ROWS[first : first + size], seq=None if offset is None else first
            ).json()
            if first > count:
                assert answer["expected_seq"] == count
                return
            if name not in self.count:
                self.begin(name)
            new = ROWS[count : first + size]
            events = decisions(spare[name].update_many(new))
            for event in events:
                event["index"] += self.start[name]
                event["onset"] += self.start[name]
            assert answer["accepted"] == len(new)
            assert answer["duplicates"] == size - len(new)
            assert decisions(answer["events"]) == events
            self.count[name] += len(new)

        @rule(name=NAMES)
        def send_bad_rows(self, name):
            assert post(http, self.prefix + name, ROWS[:3, :2]).status_code == 422

        @rule(name=NAMES, arl=st.sampled_from([50, 10_000]), on_alarm=st.sampled_from(["latch", "restart"]))
        def configure(self, name, arl, on_alarm):
            http.put(f"/v1/streams/{self.prefix}{name}", json={"model": "plant", "arl": arl, "on_alarm": on_alarm})
            if name not in self.count or (spare[name].arl, spare[name].on_alarm) != (arl, on_alarm):
                self.begin(name, arl, on_alarm)

        @rule(name=NAMES)
        def reset(self, name):
            assert http.post(f"/v1/streams/{self.prefix}{name}/reset").is_success == (name in self.count)
            if name in self.count:
                self.begin(name, spare[name].arl, spare[name].on_alarm)

        @rule(name=NAMES)
        def delete(self, name):
            assert http.delete(f"/v1/streams/{self.prefix}{name}").is_success == (
                self.count.pop(name, None) is not None
            )

        @invariant()
        def states_agree(self):
            states = http.get("/v1/streams", params={"search": self.prefix}).json()["streams"]
            assert {
                state["stream"][-1]: (state["count"], state["statistic"], state["threshold"]) for state in states
            } == {name: (count, spare[name].statistic, spare[name].threshold) for name, count in self.count.items()}

    run_state_machine_as_test(Streams, settings=settings(max_examples=25, stateful_step_count=30))


def test_generated_requests_get_documented_answers(tmp_path, models):
    with Replica(tmp_path, models) as replica:
        schema = schemathesis.openapi.from_url(f"{replica.url}/openapi.json")
        operations = [result.ok() for result in schema.get_all_operations()]
        assert len(operations) >= 15
        for operation, mode in itertools.product(operations, schemathesis.GenerationMode):

            @settings(max_examples=20, suppress_health_check=list(HealthCheck))
            @given(operation.as_strategy(generation_mode=mode), st.booleans())
            def check(case, known_model):
                if known_model and "name" in (case.path_parameters or {}):
                    case.path_parameters["name"] = "plant"
                if known_model and isinstance(case.body, dict) and "test" not in case.path:
                    case.body["model"] = "plant"
                case.call_and_validate(
                    checks=[not_a_server_error, content_type_conformance, response_schema_conformance]
                )

            if mode.is_positive or operation.query or operation.body:
                check()
