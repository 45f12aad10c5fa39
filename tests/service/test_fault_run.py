from benchmarks.faults import trial
from diffusum import Detector
from tests.support import fleet, needs
from tests.support.plant import named, plant


def test_one_fault_of_each_kind(tmp_path, fleet_models):
    for program in ("redis-server", "haproxy", "prometheus-alertmanager"):
        needs.program(program)
    report = trial.run(
        tmp_path,
        "single",
        fleet_models,
        lambda number: Detector(baseline="shared").fit(named(plant(number, 1000))),
        lambda number: plant(100 + number, 800) + fleet.stepped(800, (number % 3, 8, 300 + 5 * number, 500)),
        faults=len(trial.KINDS),
        streams=32,
        replicas=2,
        silent_after_s=2,
    )
    assert not report.violations, report
    assert report.events >= 50
    assert len(report.silence_waits_s) >= 3
    assert report.happened.keys() >= {"replies dropped", "requests doubled"}
