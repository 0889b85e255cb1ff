import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import testbed
from testbed import Detector, InputError, Scenario, Uniform
from testbed.files.scenarios import scenario_text
from testbed.files.scenarios.loading import loads

PATH = [(1, 2), (2, 3)]


@pytest.mark.parametrize("directed", [False, True])
def test_a_graph_gives_the_laplacian_of_networkx(directed):
    graph, rng = nx.gnm_random_graph(12, 50, seed=1, directed=directed), np.random.default_rng(0)
    nx.set_edge_attributes(graph, {edge: rng.uniform(1, 2) for edge in graph.edges}, "weight")
    scenario = Scenario.from_network(graph, targets=[11], leak=0.5)
    loop = testbed.closed_loop(scenario)
    listening = graph.reverse() if directed else graph
    np.testing.assert_allclose(-loop.A, nx.laplacian_matrix(listening).toarray() + np.eye(12) / 2)
    assert np.array_equal(np.vstack([loop.Cr, loop.Cp]), np.eye(12))
    assert np.array_equal(loop.B, loop.Cr.T)
    assert (loop.time, loop.alarm, scenario.network.directed) == ("continuous", "each", directed)


def test_nodes_are_named_as_in_the_edges():
    frame = pd.DataFrame({"from": [10, 2], "to": [2, 1], "weight": [0.5, 1]})
    scenario = Scenario.from_network(frame, targets=1, costs={10: 3})
    assert (scenario.channels, scenario.output_names) == (("2", "10"), ("1",))
    assert scenario.with_channels([10]).with_residuals([1]).residual_names == ("1",)
    assert scenario.costs["10"] == scenario.watch_costs["10"] == 3
    grid = Scenario.from_network(nx.grid_2d_graph(2, 2), targets=[(1, 1)])
    assert sorted(grid.channels) == ["0_0", "0_1", "1_0"]


def uncertain():
    edges = [("a", "b", "w"), ("b", "c", 2), ("b", "d", "w"), ("c", "d", "1/w")]
    return Scenario.from_network(
        edges, targets=["d"], leak={"a": "w^2"}, parameters={"w": Uniform(1, 5)}, threshold=3
    )


def test_weights_and_leaks_may_be_uncertain():
    A = testbed.closed_loop(uncertain(), at={"w": 4}).A
    assert A.tolist() == [[-20, 4, 0, 0], [4, -10, 2, 4], [0, 2, -2.25, 0.25], [0, 4, 0.25, -4.25]]


@pytest.mark.parametrize(
    "change",
    [
        lambda s: s,
        lambda s: s.with_residuals(["d", "a"]).with_channels(["c"]),
        lambda s: s.with_detector(Detector(E=[1, 1, 0, 0])),
    ],
)
def test_a_network_is_saved_and_pickled(tmp_path, change):
    scenario = change(uncertain())
    testbed.save(scenario, tmp_path / "n.toml")
    for copy in testbed.load(tmp_path / "n.toml"), pickle.loads(pickle.dumps(scenario)):
        assert scenario_text(copy) == scenario_text(scenario)
        loops = [testbed.closed_loop(s, at={"w": 1.7}) for s in (copy, scenario)]
        assert all(map(np.array_equal, *(vars(loop).values() for loop in loops)))


def test_the_alarm_may_be_described_under_detector():
    text = "[network]\nedges = [[1, 2], [2, 3]]\ntargets = [3]\n[attack]\nactuators = [1]\n"
    scenario = loads(text + '[detector]\nresiduals = [2]\nalarm = "total"')
    assert (scenario.channels, scenario.residual_names, scenario.alarm) == (("1",), ("2",), "total")
    with pytest.raises(InputError, match=r"Remove it or \[process\]"):
        loads(text + "[process]")


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        (PATH, {"targets": [4]}, "network.targets: '4' is not a node"),
        (PATH, {"targets": []}, "network.targets is empty"),
        ([*PATH, (4, 5)], {}, "network.targets is disconnected: no path joins 3 to 4, 5"),
        ([(1, 2), (2, 3, 0)], {}, "network.targets is disconnected"),
        (nx.union(nx.Graph([(1, 2)]), nx.empty_graph([3])), {}, "network.targets is disconnected"),
        ([(3, 2), (2, 1)], {"directed": True}, "no path leads to 3"),
        (nx.Graph(PATH), {"directed": True}, "the graph says otherwise"),
        ([*PATH, (2, 1), (3, 2, 5)], {}, "both ways, but not all of them alike"),
        ([*PATH, (2, "#N/A")], {}, "marks a missing value"),
        (PATH, {"weight": "1/x"}, "network.weight is for edges in a table"),
        (PATH, {"damping": {1: 2, 2: 2}}, "network.damping has no value for 3"),
        (PATH, {"damping": 0, "inertia": {1: 2}}, "damping is 0 at 2, 3, where there is no"),
        (PATH, {"inertia": "m", "definitions": {"m": 0}}, "inertia is 'm' at 1, which is 0"),
        (PATH, {"inertia": -1}, "network.inertia is -1"),
        ([*PATH, (1,)], {}, "Give two nodes"),
        ([*PATH, (1.5, 3)], {}, "holds 1.5, which is not a name"),
        ([*PATH, (1, 3, -1)], {}, "cannot be negative"),
        ([*PATH, (1, 3, "w")], {}, r"\(edge 3\) weight: 'w' uses 'w', which is not a parameter"),
        (PATH, {"leak": float("nan")}, "network.leak must be a finite number"),
        (PATH, {"residuals": [7]}, "network.residuals: '7' is not a node"),
        (PATH, {"alarm": "any"}, "network.alarm is 'any'"),
        ([], {}, "network.edges is empty"),
    ],
)
def test_a_wrong_network_is_refused_by_name(edges, options, message):
    with pytest.raises(InputError, match=message):
        Scenario.from_network(edges, **{"targets": [3]} | options)


def swing_grid():
    """Two machines and a load, of which the load has no inertia."""
    lines = pd.DataFrame(
        {"to": [2, 3, 3, 2], "from": [1, 2, 1, 1], "X (pu)": [0.2, 0.5, 0.25, 0.4]}
    )
    with pytest.warns(UserWarning, match="parallel lines"):
        return Scenario.from_network(
            lines,
            targets=[3],
            weight="v/x",
            inertia={3: "2*m", 1: 0.5},
            damping=pd.Series({1: 0.3, 2: "d", 3: 1}),
            leak={2: 0.1},
            definitions={"m": 2, "d": "m/10", "v": 1},
            parameters={"k": Uniform(1, 2)},
        )


@pytest.mark.parametrize("m", [2, 3])
def test_a_swing_grid_answers_as_its_equation_does(tmp_path, m):
    testbed.save(swing_grid(), tmp_path / "grid.toml")
    scenario = testbed.load(tmp_path / "grid.toml", definitions={"m": m})
    loop, s = testbed.closed_loop(scenario), 0.7j
    L = np.array([[11.5, -7.5, -4], [-7.5, 9.6, -2], [-4, -2, 6]])
    wanted = np.linalg.inv(np.diag([0.5, 0, 2 * m]) * s**2 + np.diag([0.3, m / 10, 1]) * s + L)
    found = np.vstack([loop.Cr, loop.Cp]) @ np.linalg.solve(s * np.eye(5) - loop.A, loop.B)
    np.testing.assert_allclose(found, wanted[:, :2])
    assert scenario.network.edges == (
        ("1", "2", "(v/(0.2)) + (v/(0.4))"),
        *scenario.network.edges[1:],
    )


def test_the_notes_of_reading_stay_with_the_scenario():
    assert [note.code for note in swing_grid().with_residuals([1]).notes] == ["parallel-lines"]


def test_an_attack_in_a_frame_lands_on_the_nodes_that_it_names():
    chain = Scenario.from_network([(0, 1), (1, 2), (2, 3)], targets=[3], leak=1, sample_time=0.5)

    def attack(opened, frame):
        run = testbed.simulate(chain.with_channels(opened), frame, tail=False)
        return run.a.values[0].tolist()

    assert attack([1, 2], pd.DataFrame([[5.0, 7.0]], columns=pd.RangeIndex(2, 0, -1))) == [7, 5]
    assert attack([1, 0], pd.DataFrame({0: [5.0], 1: [7.0]})) == [7, 5]
    for opened, frame in (
        ([1, 2], pd.DataFrame({0: [5.0], 1: [7.0]})),
        ([1], pd.Series([1], name=2)),
    ):
        with pytest.raises(InputError, match="but the open channels are"):
            attack(opened, frame)
    with pytest.warns(UserWarning, match="times are 2 s apart, but network is sampled every 0.5"):
        attack([1], pd.DataFrame({"time": [0, 2], 1: [5.0, 7.0]}).set_index("time"))


def test_a_damping_that_is_defined_as_zero_is_named():
    with pytest.raises(testbed.InputError, match=r"network\.damping is 0 at 2"):
        testbed.Scenario.from_network(
            [(1, 2)], targets=[2], inertia={1: 1}, damping="D", definitions={"D": 0}
        )


def test_a_weight_may_name_a_column_with_its_unit():
    lines = pd.DataFrame({"from": [1], "to": [2], "X (pu)": [0.25]})
    grid = testbed.Scenario.from_network(lines, weight="1/X (pu)", targets=[2], leak=1)
    assert testbed.closed_loop(grid).A[0, 1] == 4
