"""One graph, saved in many ways, is read as that graph or refused."""

import gzip
import io
import tomllib

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io

from testbed import InputError, Scenario, load

pytestmark = pytest.mark.filterwarnings("ignore:network.edges")

PAIRS = [(1, 2), (1, 3), (2, 3), (3, 4), (2, 4)]
WEIGHTS = [0.5, 2, 4, 0.25, 8]


def lines(form):
    rows = enumerate(zip(PAIRS, WEIGHTS, strict=True), start=1)
    return "".join(form.format(a=a, b=b, w=w, x=1 / w, n=n) + "\n" for n, ((a, b), w) in rows)


def read(path, keys="", target=4):
    text = f'[network]\nedges = "{path.name}"\ntargets = ["{target}"]\n{keys}\n[definitions]\nk = 1'
    path.with_name("s.toml").write_text(text, encoding="utf-8")
    return load(path.with_name("s.toml")).network


def weights(network):
    return {frozenset(edge[:2]): edge[2] for edge in network.edges}


def graph(values=WEIGHTS):
    return {frozenset(map(str, pair)): value for pair, value in zip(PAIRS, values, strict=True)}


def codes(network):
    return " ".join(note.code for note in network.notes)


HEADED = [
    ("from,to,weight\n" + lines("{a},{b},{w}"), "", ""),
    ("weight,Target,Source,remark,length\n" + lines("{w},{b},{a},new,7"), "", ""),
    ("de,para,weight\n" + lines("{a},{b},{w}\n"), "", ""),
    ("line,bus1,bus2,w\n" + lines("{n},{a},{b},{w}"), "", ""),
    ("Zeile,K1,K2,Leitwert\n" + lines("{n},{a},{b},{w}"), "", "line-numbers weight-column"),
    ("From Bus,To Bus,weight\n-,-,1/ohm\n" + lines("{a},{b},{w}"), "", "units-row"),
    ("from,to,weight\n,,[S]\n" + lines("{a},{b},{w}"), "", "units-row"),
    ("fbus,tbus,r,X (p.u.)\n" + lines("{a},{b},9,{x}"), 'weight = "1/x"', ""),
    ("Y,K1,K2,Z\n" + lines("{w},{a},{b},3"), 'columns = ["k1", "k2"]\nweight = "Y"', ""),
    ("from,to,weight\n" + lines("{a},{b},{w}") + "3,3,7", "", "self-loops"),
    ("from,to,weight\n" + lines("{a},{b},{w}\n{b},{a},{w}"), "", "both-ways"),
    ("from,to,x\n" + lines("{a},{b},{x}") * 2, 'weight = "0.5/x"', "parallel-lines"),
]


@pytest.mark.parametrize(
    ("text", "keys", "notes"),
    [
        *HEADED,
        (lines("{a},{b},{w}"), "", ""),
        ("My network\nfrom,to,weight\n" + lines("{a},{b},{w}"), "", ""),
        ("# weight,from,to\n" + lines("{w},{a},{b}"), "", ""),
        (",0,1,2\n" + lines("{n},{a}.0,{b}.0,{w}"), "", "weight-column"),
        ("4,5\n" + lines("{a},{b},{w}"), "", "count-line"),
        ("4,4,5\n" + lines("{a},{b},{w}"), "", "count-line"),
        ("4\n" + lines("{a},{b},{w}"), "", ""),
        (lines("{n},{a},{b},{w}"), "", "line-numbers"),
        (lines("7,{x},{a},{b}"), 'columns = [3, 4]\nweight = "1/column2"', ""),
    ],
)
def test_tables(table_file, text, keys, notes):
    network = read(table_file(text), keys)
    assert (weights(network), codes(network)) == (graph(), notes)


@pytest.mark.parametrize(("text", "keys", "notes"), HEADED)
def test_a_data_frame_is_read_as_its_file_is(text, keys, notes):
    frame, options = pd.read_csv(io.StringIO(text)), tomllib.loads(keys)
    network = Scenario.from_network(frame, targets=[4], **options).network
    assert (weights(network), codes(network)) == (graph(), notes)


def test_a_frames_headings_give_the_direction():
    frame = pd.DataFrame({"target": [2, 3], "source": [1, 2]})
    network = Scenario.from_network(frame, targets=[3], directed=True).network
    assert network.edges == (("1", "2", 1), ("2", "3", 1))
    renamed = frame.set_axis(["child", "parent"], axis=1)
    assert codes(Scenario.from_network(renamed, targets=[1], directed=True).network) == "direction"
    with pytest.raises(InputError, match="edge 2, column 1 is empty"):
        Scenario.from_network(frame.replace(3, np.nan), targets=[2])
    swallowed = pd.read_csv(io.StringIO(lines("{a},{b}")))
    assert codes(Scenario.from_network(swallowed, targets=[4]).network) == "edge-as-header"


@pytest.mark.parametrize(
    ("name", "text", "notes"),
    [
        ("e.txt", "4 5\n" + lines("{a} {b}"), "count-line"),
        ("e.txt", lines("{n} {a} {b}"), "line-numbers"),
        ("e.txt", lines("{a} {b} # new"), ""),
        ("e.txt", lines("{a} {b}") + "#1 4\n# 1 4\n#a remark", "commented-edge"),
        ("out.ring_ring", "% sym unweighted\n% 5 4 4\n" + lines("{a} {b}\t1 99{n} "), ""),
        ("e.txt.gz", "# Undirected graph\n# FromNodeId\tToNodeId\n" + lines("{a}\t{b}"), ""),
        ("e.txt", "# Directed graph\n" + lines("{a}\t{b}\n{b}\t{a}"), "both-ways"),
    ],
)
def test_public_formats(tmp_path, name, text, notes):
    data = text.encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    network = read(tmp_path / name)
    assert (weights(network), codes(network)) == (graph([1] * 5), notes)


def test_what_networkx_and_scipy_write(tmp_path):
    made = nx.Graph(PAIRS)
    nx.write_edgelist(made, tmp_path / "e.edgelist")
    assert weights(read(tmp_path / "e.edgelist")) == graph([1] * 5)
    for pair, weight in zip(PAIRS, WEIGHTS, strict=True):
        made.edges[pair].update(kind="a, b", w=3, weight=np.float64(weight), x=1 / weight)
    for delimiter in " ,":
        nx.write_edgelist(made, tmp_path / "e.edgelist", delimiter=delimiter)
        for keys in ("", 'weight = "1/x"'):
            assert weights(read(tmp_path / "e.edgelist", keys)) == graph()
    assert weights(Scenario.from_network(made, targets=[4], weight="1/x").network) == graph()
    for symmetry in ("general", "symmetric"):
        scipy.io.mmwrite(tmp_path / "e.mtx", nx.adjacency_matrix(made), symmetry=symmetry)
        assert weights(read(tmp_path / "e.mtx")) == graph()


@pytest.mark.parametrize("header", ["", "from,to\n", "node1,node2\n", "0,1\n"])
def test_edges_between_named_nodes(table_file, no_notes, header):
    network = read(table_file(header + "source,target\ntarget,pump 1"), target="pump 1")
    assert network.edges == (("source", "target", 1), ("target", "pump 1", 1))


@pytest.mark.parametrize("text", ["1,#2\n#2,4\n1,4", "from,to\n#2,#1\n#1,4\n#2,4"])
def test_a_node_may_start_with_a_hash(table_file, no_notes, text):
    assert len(read(table_file(text)).edges) == 3


@pytest.mark.parametrize("text", ["1,2,3\n2,3,3\n3,4,2", "1,2,1\n2,4,1\n3,4,1", "4,3\n3,2\n2,1"])
def test_honest_edges_stay_whole(table_file, no_notes, text):
    wanted = [(a, b, float(w[0]) if w else 1) for a, b, *w in (r.split(",") for r in text.split())]
    assert list(read(table_file(text)).edges) == wanted


@pytest.mark.parametrize(
    ("text", "keys", "notes"),
    [
        ("from,to\nPump,4\npump,4", "", "similar-nodes"),
        ("from,to\n1,4\n1,４", "", "similar-nodes"),
        ("from,to\n1,4\nNA,4", "", "missing-node"),
        ("1,2,3\n2,3,5\n3,4,2", "", "line-numbers"),
        ("1,2,0.5\n2,4", "", "missing-weight"),
        (lines("{a},{b}") + "2,1", "", "partly-both-ways parallel-lines"),
        ("% asym positive\n1 4", "directed = false", "direction"),
        ("% sym positive\n1 4", "directed = true", "direction"),
        ("% asym positive\n1 4", "directed = true", ""),
    ],
)
def test_what_may_be_a_mistake_is_noted(tmp_path, text, keys, notes):
    (tmp_path / "e.csv").write_text(text, encoding="utf-8")
    assert codes(read(tmp_path / "e.csv", keys)) == notes


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("left,right\na,b\nb,c", "", "could be a header or an edge"),
        ("0,1,2\n0,1,0.5\n1,2,0.5", "", "could be a header or an edge"),
        ("4,3\n1,2\n2,3\n1,4", "", "could be an edge, or the numbers of nodes"),
        ("4,9\n" + lines("{a},{b}"), "", "could be an edge, or the numbers of nodes"),
        ("1,2,3\n2,4,3\n3,1,4", "", "nodes or the numbers of the lines"),
        ("1,4\n#2,4", "", "could be a comment"),
        ("from,to,weight\n1,2,3\nTotal,,3", "", "is empty"),
        ("from,to\n1,4\n#N/A,4", "", "marks a missing value"),
        ("from,to\n1,4\n4,#BEZUG!", "", "marks a missing value"),
        ("from,to,r,x\n1,4,3,4", "", "Give network.weight"),
        ("from,to,r,x\n1,4,3,", 'weight = "1/x"', "line 2, column 4 is empty"),
        ("from,to,x\n1,4,0", 'weight = "1/x"', r"\(line 2\) weight must be a finite"),
        ("from,to,x\n1,4,-2", 'weight = "1/x"', "series capacitor"),
        ("from,to,x\n1,4,2", 'weight = "1/y"', "no column, parameter or definition"),
        ("from,to,k\n1,4,2", 'weight = "1/k"', "both a column and a parameter"),
        ("from,to\n1,4", "columns = [1, 3]", "no column 3"),
        ("from,to\n1,4", 'columns = ["from", "too"]', "Did you mean 'to'"),
        ("0,1,1,0\n1,0,1,1", "", "adjacency"),
        ("from,to", "", "no edge"),
        ("# Directed graph: web\n1 4", "", "says that its edges are directed"),
        ("Source,Target,Type\n1,4,Directed", "", "says that its edges are directed"),
        ("% bip unweighted\n1 4", "", "bipartite"),
        ("%%MatrixMarket matrix coordinate real general\n4 4 1\n1 4 2", "", "are directed"),
        ("%%MatrixMarket matrix coordinate real general\n4 4 2\n1 4 2", "", "all its entries"),
        ("%%MatrixMarket matrix array real general\n1 1\n4", "", "Only real coordinate"),
        pytest.param("1 4\n" * 300 + "1 4 " * 600, "", "1,200 cells", id="one long line"),
        pytest.param("1-4\n" * 200_000, "", "no row with two nodes", id="one column"),
    ],
)
def test_doubtful_edges_are_refused(tmp_path, text, keys, words):
    (tmp_path / "e.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read(tmp_path / "e.csv", keys)
