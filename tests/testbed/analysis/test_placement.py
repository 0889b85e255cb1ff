import itertools
import json
import math
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from typer.testing import CliRunner

import testbed
from testbed.analysis.defence import budgets, placement, search
from testbed.analysis.problem import Problem, solve
from testbed.analysis.running import runner, statistics
from tests.benchmarks.placement import grid
from tests.support.models import moving_zero, network
from tests.testbed.analysis.test_allocation import graph
from verification import plots
from verification.cli import app

SAMPLING = {"samples": 5, "beta": 0.4}


@pytest.fixture(scope="module")
def ten_nodes():
    return testbed.load("ten-nodes")


def random_problem(seed):
    """Networks and observer loops, with costs, either alarm, any metric, and some energy limits."""
    rng = np.random.default_rng(seed)
    size, prices = int(rng.integers(4, 6)), [0.5, 1, 1.7] if seed % 5 < 2 else [1]
    if seed % 3:
        costs = {str(node): rng.choice(prices) for node in range(size)}
        scenario = graph(seed, size, alarm=str(rng.choice(["each", "total"])), costs=costs)
    else:
        costs = {f"R{row + 1}": rng.choice(prices) for row in range(size - 1)}
        scenario = network(size - 1, seed, costs=costs)
    return scenario, {
        "budget": rng.choice([1, 2, 2.5]),
        "attackers": [1, 1, 1, 2, None][rng.integers(5)],
        "metric": str(rng.choice(["nominal", "nominal", "var", "cvar"])),
        "energy": [None, 3.0, 100.0][rng.integers(3)],
    }


def payoff(scenario, watched, attacked, metric, energy):
    left = scenario.with_residuals(watched).with_channels(attacked)
    if metric == "cvar":
        return testbed.risk(left, energy=energy, **SAMPLING).cvar
    draws = left.draw(SAMPLING["samples"], np.random.default_rng(0))
    found = solve(
        Problem.of(left, draws if metric == "var" else left.point()[None], energy=energy)
    ).impact
    return float(statistics.value_at_risk(found, SAMPLING["beta"]))


def every_payoff(scenario, budget, attackers, metric, energy):
    """The worst attack's risk for every affordable set, with no pruning of any kind."""
    names, channels = scenario.residual_names, scenario.channels
    attacks = list(itertools.combinations(channels, attackers or len(channels)))
    return {
        watched: max(payoff(scenario, watched, attack, metric, energy) for attack in attacks)
        for count in range(len(names) + 1)
        for watched in itertools.combinations(names, count)
        if sum(scenario.watch_costs[name] for name in watched) <= budget
    }


def compare(seed):
    scenario, options = random_problem(seed)
    result, risks = (
        testbed.place(scenario, **options, **SAMPLING),
        every_payoff(scenario, **options),
    )
    assert result.optimal
    for budget, risk in zip(result.data.budget.values, result.data.best_risk.values, strict=True):
        within = [s for s in risks if sum(scenario.watch_costs[name] for name in s) <= budget]
        assert risk == pytest.approx(min(risks[s] for s in within), rel=2e-7), seed
    reply = payoff(scenario, result.watched, result.attacked, options["metric"], options["energy"])
    assert result.risk == pytest.approx(risks[result.watched], rel=2e-7), seed
    assert result.risk == pytest.approx(reply, rel=2e-7), seed
    return list(result.data.best_risk.values)


def test_pruning_finds_what_trying_everything_finds(long):
    risks = [risk for seed in range(200 if long else 6) for risk in compare(seed)]
    assert min(risks) < max(risks) == math.inf


def directed_network(seed):
    """A sparse directed graph, in which some nodes reach no target and some hear no attack."""
    rng = np.random.default_rng([seed, 7])
    size = int(rng.choice([4, 4, 5, 5, 6, 7]))
    pairs = {tuple(rng.permutation([node, rng.integers(node)])) for node in range(1, size)}
    pairs |= {tuple(rng.choice(size, 2, replace=False)) for _ in range(rng.integers(size))}
    edges = [[int(a), int(b), float(rng.choice([0.5, 1, 3]))] for a, b in sorted(pairs)]
    return testbed.Scenario.from_network(
        edges,
        targets=[edges[rng.integers(len(edges))][1]],
        directed=True,
        leak=0.1,
        alarm=str(rng.choice(["each", "total"])),
    )


def compare_directed(seed, energy):
    scenario = directed_network(seed)
    options = {"budget": 1 + (seed % 8 == 0), "attackers": 1 + (seed % 16 == 1), "energy": energy}
    known, evaluate = {}, runner.evaluate

    def shared(left, values, **limits):
        """Both methods ask for the same impacts, which are most of the work."""
        key = left.channels, left.residual_names
        if key not in known:
            known[key] = evaluate(left, values, **limits)
        return known[key]

    with mock.patch.object(runner, "evaluate", shared):
        ours, every = (testbed.place(scenario, method=m, **options) for m in ("auto", "exhaustive"))
    assert ours.optimal, seed
    assert not any(note.code == "doubtful-impacts" for note in ours.notes + every.notes), seed
    assert (ours.watched, ours.least_budget) == (every.watched, every.least_budget), seed
    np.testing.assert_allclose(ours.data.best_risk, every.data.best_risk, 2e-7, err_msg=str(seed))
    return ours.risk


@pytest.mark.parametrize("energy", [None, 5.0])
def test_pruning_is_exact_on_directed_networks(energy, long):
    risks = [compare_directed(seed, energy) for seed in range(1000 if long else 4)]
    assert any(0 < risk < math.inf for risk in risks)


def test_a_node_that_reaches_no_target_does_no_harm():
    """The solve pivots across the first edge, and leaves rounding error in the target's state."""
    edges = [[0, 1, 4], [0, 6], [2, 1], [1, 3, 0.5], [3, 1], [2, 3, 0.5], [4, 2], [3, 5], [5, 3]]
    scenario = testbed.Scenario.from_network(
        edges, targets=[6], directed=True, leak=0.1, alarm="total"
    )
    result = testbed.place(scenario, attackers=1)
    assert (result.watched, result.risk) == (("0",), pytest.approx(1 / 1.1**2))


@pytest.mark.parametrize("method", ["auto", "exhaustive"])
def test_the_ten_nodes(ten_nodes, method):
    result = testbed.place(ten_nodes, attackers=1, method=method)
    assert (result.watched, result.attacked, result.optimal) == (("6",), ("2",), True)
    assert result.risk == pytest.approx(1.466872, abs=1e-6)


def test_the_best_risk_at_each_budget(ten_nodes):
    curve = testbed.place(ten_nodes, attackers=1, budget=2).data
    np.testing.assert_allclose(curve.best_risk, [math.inf, 1.466872, 1.006195], atol=1e-6)
    assert (curve.best_set.values[1], curve.best_reply.values[1]) == ("6", "2")


def test_few_sets_of_a_grid_are_evaluated():
    result = testbed.place(grid(4, target=5), budget=2, attackers=1, energy=100.0)
    assert result.optimal
    assert result.evaluated < math.comb(15, 2) / 10


def test_a_dear_node_is_passed_over():
    edges = [[1, 2], [2, 3], [3, 4]]
    plain, dear = (
        testbed.Scenario.from_network(edges, targets=[4], leak=0.5, costs=costs)
        for costs in (None, {"3": 5})
    )
    found = [testbed.place(s, attackers=1, budget=2, energy=10.0) for s in (plain, dear)]
    assert ["3" in result.watched for result in found] == [True, False]


def test_with_too_small_a_budget_an_escaping_attack_is_named():
    star = testbed.Scenario.from_network([[0, 1], [0, 2], [0, 3]], targets=[0], leak=1)
    result = testbed.place(star, attackers=1, budget=2)
    assert (result.watched, result.risk, result.least_budget) == ((), math.inf, 3)
    assert result.notes[1].startswith(f"With 1, 2 watched, the attack on {result.attacked[0]} esc")
    assert not testbed.gain(star.with_residuals([1, 2]).with_channels(result.attacked)).bounded


def test_an_attack_that_escapes_every_residual(vehicle):
    result = testbed.place(vehicle)
    assert (result.risk, result.least_budget) == (math.inf, None)
    assert "even when every residual is watched" in result.notes[0]
    kinds = vehicle.actuator_names, vehicle.sensor_names
    attacked = ([name for name in result.attacked if name in kind] for kind in kinds)
    assert not testbed.gain(vehicle.with_channels(*attacked)).bounded


def test_unstable_plants_are_not_blamed_on_an_attack():
    result = testbed.place(moving_zero(testbed.Uniform(2, 7, nominal=2)), metric="var", samples=30)
    assert (result.risk, result.attacked) == (math.inf, ())
    assert "unstable unattacked" in result.notes[0]


def test_a_time_limit_gives_the_best_so_far_and_a_lower_bound(ten_nodes, monkeypatch):
    ticks = itertools.count()
    for module in (budgets, placement, search):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    result = testbed.place(ten_nodes, attackers=1, budget=2, time_limit=2)
    assert not result.optimal
    assert result.lower_bound <= 1.006195 <= result.risk * (1 + 1e-6)


def test_a_checkpoint_resumes_a_placement(ten_nodes, tmp_path, monkeypatch):
    options = {"attackers": 1, "checkpoint": tmp_path / "place.checkpoint"}
    first = testbed.place(ten_nodes, **options)
    monkeypatch.setattr(runner, "evaluate", None)
    again = testbed.place(ten_nodes, **options)
    assert (again.watched, again.risk) == (first.watched, first.risk) == (("6",), again.risk)


@pytest.mark.parametrize(
    "options", [{"attackers": 0}, {"attackers": 10}, {"attackers": 1.5}, {"budget": -1}]
)
def test_bad_options_are_named(ten_nodes, options):
    with pytest.raises(testbed.InputError, match=next(iter(options))):
        testbed.place(ten_nodes, **options)


def test_too_many_attacks_are_refused():
    with pytest.raises(testbed.InputError, match="194,580 ways"):
        testbed.place(grid(7, target=0), attackers=4)


def test_the_command_writes_a_result_that_can_be_drawn(tmp_path):
    out, plot = tmp_path / "place.nc", tmp_path / "place.svg"
    words = ["place", "ten-nodes", "--attackers", "1", "--json", "--out", out, "--plot", plot]
    answer = json.loads(CliRunner().invoke(app, list(map(str, words))).stdout)
    assert (answer["watched"], answer["attacked"], answer["optimal"]) == (["6"], ["2"], True)
    assert plot.stat().st_size > 0
    (axes,) = plots.placement(testbed.read_result(out)).axes
    places = {text.get_text(): text.xy for text in axes.texts}
    marked = [c.get_offsets()[0] for c in axes.collections if len(c.get_offsets()) == 1]
    np.testing.assert_allclose(marked[-3:], [places[node] for node in ("5", "6", "2")])


def test_a_loop_that_is_no_network_is_drawn_against_the_budget(paper):
    result = testbed.place(paper, budget=2, energy=100.0)
    (axes,) = plots.placement(result).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), result.data.best_risk)
    assert "watch R1, R3" in axes.texts[-1].get_text()
