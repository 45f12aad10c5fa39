"""A normal that depends on the load or the mode, given or not."""

import numpy as np
import pytest
import torch

from benchmarks.detection import contexts
from benchmarks.detection.alarms import alarms
from benchmarks.support.synthetic import columns, machine, noise
from diffusum import Detector, InputError
from diffusum.bundle import storage
from diffusum.models.modes import Mixture
from tests.support.plant import decisions
from tests.support.seeds import assert_on_most_seeds


@pytest.mark.parametrize(("with_load", "most"), [(True, 12), (False, 16)])
def test_a_small_fault_on_a_machine_is_found_at_the_promised_rate(with_load, most):
    arl, delay = contexts.on_machine(0, with_load, trials=31, rows=60_000)
    assert 1400 < arl < 4000
    assert delay <= most


def recipes(rng, rows, names=("white", "rye")):
    recipe = np.repeat(rng.choice(names, rows // 50), 50)
    speed = np.repeat(rng.uniform(10, 20, rows // 10), 10)
    return columns(
        noise(rng, rows) + (np.where(recipe == "rye", 3, -1) * speed)[:, None], None, recipe=recipe, speed=speed
    )


@pytest.fixture(scope="module")
def bakery():
    return Detector(arl=1e5).fit(recipes(np.random.default_rng(1), 5000), context=["recipe", "speed"])


def test_a_context_explains_the_others_and_is_not_watched(bakery):
    def check(seed):
        rng = np.random.default_rng(seed)
        table = recipes(rng, 1000, ["rye"])
        table["m1"][900:] += 3
        raised = alarms(bakery, table)
        assert len(raised) == 1
        assert 900 <= raised[0] < 915

    assert_on_most_seeds(check)


@pytest.mark.parametrize(("column", "value"), [("recipe", "spelt"), ("speed", 50)])
@pytest.mark.parametrize("policy", ["latch", "restart"])
def test_an_unseen_context_is_reported_as_that_once(bakery, rng, column, value, policy):
    table = recipes(rng, 1000)
    for start in (200, 600):
        table[column][start : start + 100] = value
        table["m0"][start : start + 100] += 100
    bakery.on_alarm = policy
    bakery.reset()
    events = [(event.type, event.index, event.change) for event in bakery.update_many(table)]
    assert events == [("alarm", 200, "context"), ("cleared", 329, "context")][: 1 + (policy == "latch")]


def test_rows_without_their_context_are_not_judged_and_in_time_it_is_missed(bakery, rng):
    table = recipes(rng, 500)
    table["speed"][100:] = np.nan
    bakery.reset()
    assert [(e.index, e.change, e.features[0].name) for e in bakery.update_many(table)] == [(129, "missing", "speed")]


def test_units_of_a_fleet_answer_to_the_load_in_their_own_way(rng):
    def unit(size, rows):
        x, load = machine(rng, rows)
        return columns(size * x, None, load=load, pump=np.full(rows, f"size {size}"))

    units = [unit(size, 3000) for size in (1, 2, 3, 5, 8)]
    table = {name: np.concatenate([one[name] for one in units]) for name in units[0]}
    detector, new = Detector(arl=1e5).fit(table, by="pump", context="load"), unit(4, 5000)
    new["m3"][4500:] += 4 * 3
    raised = alarms(detector, new)
    assert detector.card.baseline.kind == "own"
    assert len(raised) <= 4
    assert any(4500 <= row < 4510 for row in raised)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"context": "load"}, "no column 'load' for --context"),
        ({"context": "speed", "ignore": ["speed"]}, "both"),
        ({"kind": {"speed": "gauge"}}, "must be number, counter"),
        ({"timezone": "Mars/Olympus"}, "not a time zone"),
    ],
)
def test_a_wrong_option_gets_its_cause(rng, options, cause):
    with pytest.raises(InputError, match=cause):
        Detector().fit(recipes(rng, 200), **options)


def two_states(rng, rows):
    """One reading has two levels, and nothing else tells which."""
    return rng.normal(size=(rows, 2)) + np.outer(rng.random(rows) < 0.4, [20, 0])


@pytest.mark.parametrize("is_curved", [True, False])
def test_a_learned_score_is_exported_as_torchscript(rng, tmp_path, is_curved):
    train, x = (machine(rng, rows)[0] if is_curved else two_states(rng, rows) for rows in (6000, 3000))
    detector = Detector(arl=300).fit(train)
    detector.save(tmp_path)
    storage.re_export(tmp_path)
    x[2000:, 0] += 5
    assert decisions(Detector.load(tmp_path).update_many(x)) == decisions(detector.update_many(x)) != []
    assert bool(detector.card.curved) == is_curved
    assert (detector.card.modes > 1) != is_curved


def test_one_gaussian_gets_no_modes(models):
    assert Detector.load(models / "plant").card.modes == 1


def test_the_mixture_gives_its_score(rng):
    roots = torch.tensor(rng.normal(size=(3, 4, 4)))
    precisions, means = roots @ roots.mT + torch.eye(4), torch.tensor(rng.normal(size=(3, 4)))
    weights, x = (
        torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64),
        torch.tensor(rng.normal(size=(9, 4)), requires_grad=True),
    )
    normals = torch.distributions.MultivariateNormal(means, precision_matrix=precisions)
    (score,) = torch.autograd.grad((normals.log_prob(x[:, None]) + weights.log()).logsumexp(1).sum(), x)
    torch.testing.assert_close(Mixture(weights.log(), means, precisions)(x), score)
