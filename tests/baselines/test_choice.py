"""Which baseline `auto` takes."""

import numpy as np
import pytest

from benchmarks.detection import incidents, real_servers
from diffusum import Detector
from tests.support import needs
from tests.support.fleet import table, unit
from tests.support.plant import plant
from tests.support.seeds import assert_on_most_seeds


def test_one_steady_source_shares_a_normal_and_so_do_identical_units(models):
    alike = table({f"p{number}": plant(number, 500) for number in range(6)})
    assert Detector.load(models / "plant").card.baseline.kind == "shared"
    assert Detector().fit(alike, by="pump").card.baseline.kind == "shared"


def test_units_that_differ_get_their_own(fleet_models):
    baseline = Detector.load(fleet_models / "own").card.baseline
    assert baseline.kind == "own"
    assert baseline.known_sources == 6
    assert "one pump differs" in baseline.reason


def test_a_normal_that_keeps_moving_is_followed(rng):
    levels = np.repeat(rng.normal(0, 6, (5, 3)), 800, axis=0)
    levels[:2400] = 0
    baseline = Detector().fit(plant(0, 4000) + levels).card.baseline
    assert baseline.kind == "moving"
    assert "'own' gave" in baseline.reason


def test_files_of_different_units_are_told_apart_without_a_column():
    detector = Detector(baseline="own", arl=100_000).fit([unit(number, 0, 600) for number in range(5)])

    def check(seed):
        detector.reset()
        assert detector.update_many(unit(9, seed, 2000)) == []

    assert_on_most_seeds(check)


def test_real_servers_page_seldom_and_for_their_incidents():
    needs.data()
    found = incidents.paged(real_servers.trained, "servers")
    assert found["caught"] >= 9
    assert found["false_alarms"] <= 12
    assert found["in_alarm"] < 0.05


@pytest.mark.parametrize(("alarms", "expected"), [([(0, 300)], [0, 1]), ([(96, 99), (120, 121), (200, 210)], [1, 1])])
def test_the_protocol_credits_only_a_new_alarm(alarms, expected):
    incident = (np.arange(300) >= 100) & (np.arange(300) < 110)
    assert incidents.count(alarms, incident)[[0, 2]].tolist() == expected
