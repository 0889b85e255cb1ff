import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

import testbed
from testbed.advice import allocation
from testbed.analysis.defence import budgets, search
from testbed.analysis.defence.protection import Protecting, ProtectionBounds
from testbed.analysis.running import statistics
from testbed.analysis.running.runner import Runner
from tests.benchmarks.allocation import ring
from tests.support.models import moving_zero, network, opened


def random_problem(seed):
    """Some have sensors too, costs, few residuals (and so infinite risks), or another limit."""
    rng = np.random.default_rng(seed)
    nodes, sensors = (3, True) if seed % 4 == 3 else (int(rng.integers(4, 7)), False)
    costs = (
        {f"A{i + 1}": rng.choice([0.5, 1, 1.7]) for i in range(nodes)} if seed % 3 == 0 else None
    )
    watched = nodes - int(rng.integers(1, 4)) if seed % 4 == 1 else None
    options = {
        "budget": rng.choice([1, 2, 2.5, 3]),
        "metric": str(rng.choice(["var", "cvar", "nominal"])),
    }
    options |= {"energy": 3.0} if seed % 7 == 5 else {"terminal": "free"} if seed % 14 == 6 else {}
    return network(nodes, seed, watched=watched, costs=costs, sensors=sensors), options


@pytest.mark.parametrize("part", range(4))
def test_pruning_finds_what_trying_every_set_finds(part, long):
    risks = []
    for seed in range(part * 100, part * 100 + (100 if long else 4)):
        scenario, options = random_problem(seed)
        if not long and options.get("terminal") and options["metric"] == "cvar":
            options["metric"] = "var"  # Searching every set's worst free gain takes far longer.
        pruned, every = (
            testbed.allocate(scenario, method=method, samples=12, beta=0.2, seed=seed, **options)
            for method in ("auto", "exhaustive")
        )
        assert (pruned.protected, pruned.risk, pruned.optimal) == (
            every.protected,
            every.risk,
            True,
        )
        assert pruned.least_budget == pytest.approx(every.least_budget)
        np.testing.assert_array_equal(pruned.data.best_risk, every.data.best_risk)
        risks += list(pruned.data.best_risk.values)
    assert min(risks) < max(risks) == math.inf


def test_the_winner_has_the_least_of_the_separate_risk_runs():
    scenario = network(8, 1)
    risks = {
        chosen: testbed.risk(
            scenario.with_channels([c for c in scenario.channels if c not in chosen]),
            samples=40,
            seed=2,
        ).value_at_risk
        for chosen in itertools.combinations(scenario.channels, 2)
    }
    result = testbed.allocate(scenario, budget=2, samples=40, seed=2)
    assert (result.protected, result.risk) == min(risks.items(), key=lambda item: item[1])
    assert result.evaluated < len(risks) / 2
    assert result.fresh.value_at_risk != result.risk
    assert result.fresh.value_at_risk == pytest.approx(result.risk, rel=0.1)


@pytest.mark.parametrize("metric", ["var", "nominal"])
@pytest.mark.parametrize(
    ("channels", "budget", "protected"),
    [("A1 A2", 1, "A2"), ("S1 S2 S3", 1, "S2"), ("S1 S2 S3", 2, "S2 S3"), ("A1 A2", 9, "A1 A2")],
)
def test_the_papers_example(paper, channels, budget, protected, metric):
    result = testbed.allocate(opened(paper, channels), budget=budget, metric=metric)
    assert result.protected == tuple(protected.split())


def test_var_and_nominal_choose_differently_on_the_power_network():
    scenario = testbed.load("power-network")
    results = [testbed.allocate(scenario, metric=m, bound="exact") for m in ("var", "nominal")]
    assert [result.protected for result in results] == [("east",), ("south",)]
    assert all(any("choose differently" in note for note in r.notes) for r in results)


def diagonal(*heights, **parameters):
    """Each channel harms on its own, so the gain is the largest open height, squared."""
    m = len(heights)
    Dp = [[height if i == j else 0 for j in range(m)] for i, height in enumerate(heights)]
    loop = {"A": 0, "B": [[0] * m], "Cp": [[0]] * m, "Dp": Dp, "Cr": [[0]] * m, "Dr": np.eye(m)}
    return testbed.Scenario.from_loop(loop, parameters=parameters)


def test_a_tie_goes_to_the_earliest_channels_without_trying_every_set():
    result = testbed.allocate(diagonal(*[1] * 13, 2), budget=4, metric="nominal")
    assert (result.protected, result.risk) == (("A1", "A2", "A3", "A14"), pytest.approx(1))
    assert result.evaluated < 30


def test_a_close_call_is_flagged_and_a_clear_one_is_not():
    law = testbed.Uniform(1, 2)
    close = testbed.allocate(diagonal("p", "q", p=law, q=law), samples=100)
    clear = testbed.allocate(diagonal("p", "3 * q", p=law, q=law), samples=100)
    assert [any("sampling error" in note for note in r.notes) for r in (close, clear)] == [
        True,
        False,
    ]


def test_the_least_budget_that_bounds_the_risk():
    costs = {"A1": 2, "A2": 0.5, "A3": 3, "A4": 0.75, "A5": 4}
    scenario = network(5, watched=3, costs=costs)
    least = min(
        sum(costs.values()) - sum(costs[name] for name in left)
        for count in range(6)
        for left in itertools.combinations(costs, count)
        if testbed.gain(scenario.with_channels(left)).bounded
    )
    result = testbed.allocate(scenario, budget=1, samples=10)
    assert (result.protected, result.risk, result.least_budget) == ((), math.inf, least)
    assert "No set within the budget" in result.notes[0]


def tanks():
    """The first tank may have no leak. An offset on its sensor is then invisible."""
    A, identity = [["-leak", 0], [0, -0.01]], np.eye(2)
    return testbed.Scenario(
        testbed.Process(A, identity, identity, time="continuous"),
        testbed.LQG(),
        testbed.Kalman(),
        parameters={"leak": testbed.Uniform(0, 2)},
        sensors=["S1", "S2"],
        sample_time=0.2,
    )


def test_the_cvar_protects_against_a_plant_that_no_sample_hits():
    scenario, misled = tanks(), 0
    for seed in range(6):
        result = testbed.allocate(scenario, metric="cvar", bound="exact", seed=seed)
        assert result.protected == ("S1",)
        assert any("leak = 0" in note for note in result.notes)
        sampled = testbed.risk(scenario.with_channels([], ["S1"]), bound="exact", seed=seed)
        misled += (
            statistics.conditional_value_at_risk(sampled.data.impact.values, 0.1) < result.risk
        )
    assert misled


def test_an_unstable_corner_ends_the_search_for_a_cvar_at_once():
    m = 12
    loop = {"A": "p", "B": [[0] * m], "Cp": [[0]] * m, "Cr": [[0]] * m}
    loop |= {"Dp": np.eye(m), "Dr": np.eye(m)}
    scenario = testbed.Scenario.from_loop(loop, parameters={"p": testbed.Uniform(0, 1.0001)})
    result = testbed.allocate(scenario, budget=4, metric="cvar", samples=30)
    assert (result.risk, result.optimal, result.least_budget) == (math.inf, True, None)
    assert "unstable unattacked" in result.notes[0]
    assert result.evaluated < 10


def test_a_symmetric_ring_is_solved_without_trying_its_sets():
    steps = [0]
    result = testbed.allocate(
        ring(16), budget=4, metric="nominal", progress=lambda _, done, __: steps.append(done)
    )
    assert (result.protected, result.optimal) == (("A1", "A5", "A9", "A13"), True)
    assert max(steps) < math.comb(16, 4) / 2


def graph(seed, nodes, **options):
    """A connected network with an uncertain edge. Every second one has no leak."""
    rng = np.random.default_rng(seed)
    pairs = {(int(rng.integers(node)), node) for node in range(1, nodes)}
    pairs |= {tuple(sorted(rng.choice(nodes, 2, False).tolist())) for _ in range(nodes // 3)}
    edges = [[*pair, round(rng.uniform(0.5, 2), 2)] for pair in sorted(pairs)]
    edges[0][2] = "w"
    options = {"leak": 0.3 * (seed % 2), "parameters": {"w": testbed.Uniform(0.5, 2)}, **options}
    return testbed.Scenario.from_network(edges, targets=[nodes - 1], **options)


@pytest.mark.parametrize("seed", range(8))
def test_the_bounds_hold_in_continuous_time_and_with_a_threshold_each(seed):
    scenario = graph(seed, 5, alarm="total" if seed % 4 == 3 else "each")
    values = scenario.draw(3, np.random.default_rng(0))
    problem = Protecting(scenario, values, "var", 0.5, Runner(energy=2.0 if seed > 3 else None))
    bounds, closeness = ProtectionBounds(problem), []
    for chosen in problem.affordable(2):
        bounds.learn(chosen, is_best=True)
        for item in problem.everything - chosen:
            risk = problem.risk(chosen | {item})
            own = bounds.lower(chosen | {item}, problem.everything - chosen - {item}, 0, False)[0]
            assert max(own, bounds.next_risks(chosen)[item]) <= risk * (1 + 1e-8)
            closeness += [own / risk] if 0 < risk < math.inf else []
    assert max(closeness) > 0.9


def test_no_budget_mends_unstable_plants():
    result = testbed.allocate(moving_zero(testbed.Uniform(2, 7, nominal=2)), samples=30)
    assert (result.risk, result.least_budget) == (math.inf, None)
    assert "No budget does" in result.notes[0]


@pytest.mark.parametrize("method", ["auto", "exhaustive"])
def test_a_time_limit_gives_the_best_so_far_and_a_lower_bound(method, monkeypatch):
    scenario, options = network(9, 3), {"budget": 3, "samples": 10}
    best = testbed.allocate(scenario, **options).risk
    ticks = itertools.count()
    clock = SimpleNamespace(monotonic=lambda: next(ticks))
    for module in (allocation, budgets, search):
        monkeypatch.setattr(module, "time", clock)
    result = testbed.allocate(scenario, method=method, time_limit=2, **options)
    assert not result.optimal
    assert len(result.protected) == 3
    assert result.lower_bound <= best <= result.risk


@pytest.mark.parametrize("options", [{"budget": -1}, {"metric": "mean"}, {"time_limit": 0}])
def test_bad_options_are_named(paper, options):
    with pytest.raises(testbed.InputError, match=next(iter(options))):
        testbed.allocate(paper, **options)
