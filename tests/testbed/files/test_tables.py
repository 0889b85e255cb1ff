"""What stands around a table's numbers is left out or refused, and honest tables stay whole."""

import numpy as np
import pandas as pd
import pytest

from testbed import InputError, load, read_draws
from testbed.files.results import read_timed_trace, read_trace
from testbed.files.tables import read_log

DRAWS = [2.1, 1.8, 2.0, 2.4, 1.7]
ROWS = "lot,k\na,2.1\nb,1.8\nc,2.0\nd,2.4\ne,1.7\n"


def draws(path):
    return list(read_draws(path, "k")["k"].draws)


def matrix(path, key, more=""):
    """A matrix of a two-state loop."""
    others = "" if key == "B" else "B = [1, 1]\n"
    text = f'[closed_loop]\nA = "[0 0; 0 0]"\n{key} = "{path.name}"\n{others}{more}'
    path.with_name("s.toml").write_text(text)
    process = load(path.with_name("s.toml")).process
    return (process.B if key == "B" else process.CJ).tolist()


@pytest.mark.parametrize(
    "text",
    [
        ROWS + "Total,10",
        ROWS + "\nMean:,2\nStd. dev.,0.27\nMin,1.7\nMax,2.4\nCount,5\n25%,1.8",
        ROWS + "Mittelwert,2.0",
        ROWS.replace("k\n", "k\nGrand total,10\n"),
        "lot,k\na,2.1\na,1.8\na Total,3.9\nb,2.0\nb,2.4\nb,1.7\nb Total,6.1\nGrand Total,10",
        "k,remark\n2.1,\n1.8,\n2.0,\n2.4,\n1.7,\n10,sum",
        ",k\n0,2.1\n1,1.8\n2,2.0\n3,2.4\n4,1.7\nmean,2.0",
    ],
)
def test_summary_rows_are_no_draws(table_file, text):
    with pytest.warns(UserWarning, match="left out .* as a summary"):
        assert draws(table_file(text)) == DRAWS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (ROWS + "Total,12", "does not hold the total"),
        (ROWS + "Mean,2\nCV,0.137", "more statistics"),
        (ROWS + "Mean,2\nMax,9", "does not hold the maximum"),
        (ROWS + "Yhteensä,10", "is the total"),
        (ROWS + ",2", "is the mean"),
        ("k\n2.1\n1.8\n2.0\n2.4\n1.7\n10", "is the total"),
        ("k\n2.1\n1.8\n2.0\n2.4\n1.7\n\n2", "is the mean"),
        ("k\n2.1\n1.8\n2.0\n2.4\n1.7\n2\n0.273861278752583", "is the standard deviation"),
        (pd.DataFrame({"k": DRAWS}).describe().to_csv(), "only statistics"),
    ],
)
def test_a_doubtful_summary_is_refused(table_file, text, words):
    with pytest.raises(InputError, match=words):
        draws(table_file(text))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k\n0.9\n1.1\n0.8\n1.2\n1.0", [0.9, 1.1, 0.8, 1.2, 1]),
        ("k\n1\n1\n2\n4\n8", [1, 1, 2, 4, 8]),
        ("case,k\nmin,1\nmean,2\nmax,3", [1, 2, 3]),
        ("case,k\nmin,1\nnominal,2\nmax,3", [1, 2, 3]),
        ("case,k\nlow,1\naverage,2\nhigh,3", [1, 2, 3]),
        ("by,k\nAnna,1\nBo,5\nCy,2\nMax,3", [1, 5, 2, 3]),
        ("grade,k\nstd,1\nfine,5\nstd,2\nfine,4\nstd,7", [1, 5, 2, 4, 7]),
        ("k,remark\n1,\n2,\n4,ok; late", [1, 2, 4]),
        ("k,remark\n1,\n2,\n4,\n5,total loss of flow", [1, 2, 4, 5]),
    ],
)
def test_honest_draws_stay_whole(table_file, no_notes, text, values):
    assert draws(table_file(text)) == values


def test_random_draws_and_signals_are_never_taken_for_summaries(tmp_path, no_notes):
    rng, path = np.random.default_rng(0), tmp_path / "t.csv"
    for _ in range(300):
        size = rng.integers(2, 40)
        wave = np.sin(2 * np.pi * np.arange(size) / rng.integers(3, 12))
        values = [rng.normal(size=size), rng.lognormal(size=size), wave][rng.integers(3)]
        values = values.round(rng.integers(1, 17))
        pd.DataFrame({"k": values}).to_csv(path, index=False)
        assert draws(path) == read_trace(path, ["k"])[:, 0].tolist() == values.tolist()


def test_row_numbers_are_no_parameter(table_file):
    assert list(read_draws(table_file("sample,n,k\n1,1,0.5\n2,2,0.7"))) == ["n", "k"]


@pytest.mark.parametrize(
    "text",
    [
        "A1,remark\n0.5,start\n2,\n-1,\n1.5,Total",
        "time,A1\n0,0.5\n1,2\n2,-1\nTotal,1.5",
        "time,A1,remark\n0,0.5,\n1,2,\n2,-1,\n3,0.5,Mean",
        ",A1\n0,0.5\n1,2\n2,-1\nmean,0.5\nstd,1.5",
    ],
)
def test_summary_rows_are_no_steps(table_file, text):
    with pytest.warns(UserWarning, match="as a summary"):
        assert read_trace(table_file(text), ["A1"]).tolist() == [[0.5], [2], [-1]]


@pytest.mark.parametrize(
    "text",
    [
        "time,A1,phase\n0,1,low\n1,2,low\n2,2,max\n3,2,max",
        "time,A1,phase\n0,1,\n1,2,\n2,2,\n3,2,mean",
        "row,A1\n1,1\n2,2\n3,2\n4,2",
        "Exported,2024-05-01\ntimestamp,A1\n08:00,1\n08:01,2\n08:02,2\n08:03,2",
    ],
)
def test_honest_traces_stay_whole(table_file, no_notes, text):
    assert read_trace(table_file(text), ["A1"]).tolist() == [[1], [2], [2], [2]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,1\n1,0\n3,0", "header that numbers the columns"),
        ("1,0.5,2\n2,0.5,2\n3,0.5,2", "the first counts the rows"),
        ("time,A1,A2\n2024-05-01 08:00:00,1,2\nsoon,1,2", "cannot be read as a timestamp"),
        ("time,A1,A2\n08:00:00,1,2\n08:00:01,1,2\n08:00:03,1,2", "evenly spaced"),
        ("A1 (V),A1 (mV),A2\n1,2,3", "two columns for 'A1'"),
        ("01.05.2024 08:00,1,2\n01.05.2024 08:01,1,2", "timestamp"),
    ],
)
def test_doubtful_traces_are_refused(table_file, text, words):
    with pytest.raises(InputError, match=words):
        read_trace(table_file(text), ["A1", "A2"])


def test_the_header_of_a_pandas_series_is_no_step(tmp_path):
    pd.Series([0, 0.5]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="header that pandas writes"):
        read_trace(tmp_path / "a.csv", ["A1"])


def test_timestamps_that_skip_a_step_are_noted(table_file):
    text = "when,A1\n" + "".join(f"2024-05-01 08:0{minute},1\n" for minute in (0, 1, 2, 5))
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert len(read_trace(table_file(text), ["A1"])) == 4


@pytest.mark.parametrize(("name", "step"), [("time (min)", 0.25), ("step", None)])
def test_the_length_of_a_step(table_file, name, step):
    assert read_timed_trace(table_file(f"{name},A1\n1,1\n1.25,2\n1.5,4"), ["A1"])[1] == step


@pytest.mark.filterwarnings("ignore:t\\.")
@pytest.mark.parametrize(
    "text",
    [
        "state,u1,u2\n1,3,0.5\n2,4,2",
        "Index,pump,valve\n7,3,0.5\n9,4,2",
        "state,u1,u2\n-,N,Nm\n1,3,0.5\n2,4,2",
        "u1,u2,row\n3,0.5,1\n4,2,2",
        ",1,2\n1,3,0.5\n2,4,2",
        "index,0,1\n0,3,0.5\n1,4,2",
        "0,1\n3,0.5\n4,2",
        "state,u1,u2\n1,3,0.5\n2,4,2\nTotal,7,2.5",
        ",u1,u2,Total\nx1,3,0.5,3.5\nx2,4,2,6\nTotal,7,2.5,9.5",
    ],
)
def test_what_stands_around_a_matrix_is_left_out(table_file, text):
    assert matrix(table_file(text), "B") == [[3, 0.5], [4, 2]]


@pytest.mark.parametrize(
    ("key", "text", "values"),
    [
        ("B", "0,1\n1,0", [[0, 1], [1, 0]]),
        ("B", "0\n1", [[0], [1]]),
        ("B", "1,0.5\n2,0.25", [[1, 0.5], [2, 0.25]]),
        ("B", "u1,u2\n1,0.5\n2,0.25", [[1, 0.5], [2, 0.25]]),
        ("B", "force,torque\n0,0.5\n1,0.25", [[0, 0.5], [1, 0.25]]),
        ("B", "sensor,actuator\n0,1\n1,0", [[0, 1], [1, 0]]),
        ("B", ",u1,u2\nx1,1,0.5\ntotal,2,0.25", [[1, 0.5], [2, 0.25]]),
        ("Cp", "state,rate\n1,0.5\n2,0.25", [[1, 0.5], [2, 0.25]]),
        ("Cp", "0.0,1.0\n1.0,0.5\n2.0,0.5", [[0, 1], [1, 0.5], [2, 0.5]]),
        ("Cp", "1,0.5\n2,0.5\n3,0.5\n4,0.5", [[1, 0.5], [2, 0.5], [3, 0.5], [4, 0.5]]),
    ],
)
def test_honest_matrices_stay_whole(table_file, no_notes, key, text, values):
    path = table_file(text)
    more = f"Dp = {np.zeros((len(values), 1)).tolist()}" if key == "Cp" else ""
    assert matrix(path, key, more) == values


def test_a_neighbour_settles_what_a_matrix_leaves_open(table_file):
    path = table_file("0,1\n1,0")
    with pytest.raises(InputError, match="header that numbers the columns"):
        matrix(path, "Cp")
    assert matrix(path, "Cp", "Dp = [[0], [0]]") == [[0, 1], [1, 0]]
    path = table_file("tank,u1,u2\n1,3,0.5\n2,4,2")
    with pytest.raises(InputError, match="'tank' counts up by one"):
        matrix(path, "B")
    with pytest.warns(UserWarning, match="numbers of the rows"):
        assert matrix(path, "B", "Dr = [[1, 1]]") == [[3, 0.5], [4, 2]]


def test_an_output_may_be_a_total(table_file):
    with pytest.warns(UserWarning, match="read as a row of the matrix"):
        assert len(matrix(table_file(",h1,h2\nupper,1,0\nlower,0,1\ntotal,1,1"), "Cp")) == 3
    with pytest.raises(InputError, match="to be the mean of the other rows"):
        matrix(table_file(",h1,h2\nupper,1,0\nlower,0,1\nMean,0.5,0.5\nStd,0.7,0.7"), "Cp")
    with pytest.raises(InputError, match="to be the total of the other rows"):
        matrix(table_file(",h1,h2\nupper,1,0\nlower,0,1\nTotal,1,1"), "Cp")


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.filterwarnings("ignore:t\\.")
def test_a_matrix_from_pandas(tmp_path, index, header):
    values = [[1.0, 0.5], [0.0, 2.0]]
    pd.DataFrame(values).to_csv(tmp_path / "t.csv", index=index, header=header)
    assert matrix(tmp_path / "t.csv", "Cp", "Dp = [[0], [0]]") == values


def test_too_many_rows_are_refused_before_any_is_split(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("1;2\n" * 20_000)
    monkeypatch.setattr("testbed.files.tables.table.Table.numbers", None)
    with pytest.raises(InputError, match="more rows than the limit"):
        matrix(tmp_path / "t.csv", "B")


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "a = {{ {} = 1 }}"])
def test_a_key_of_many_parts_is_refused_before_parsing(tmp_path, monkeypatch, form):
    (tmp_path / "s.toml").write_text("format = 1\n" + form.format('a . "b".' * 15_000 + "c"))
    monkeypatch.setattr("tomllib.loads", None)
    with pytest.raises(InputError, match="line 2 has a key of more than 32"):
        load(tmp_path / "s.toml")


@pytest.mark.parametrize("path", [r"C:\Users\me\B.csv", r"data\B.csv", r"C:\temp\new.mat:B"])
@pytest.mark.parametrize("form", ['[closed_loop]\nB = "{}"', '{{"closed_loop": {{"B": "{}"}}}}'])
def test_a_windows_path_in_double_quotes(tmp_path, path, form):
    (tmp_path / "s.toml").write_text(form.format(path))
    with pytest.raises(InputError, match=r"backslash .* forward slashes"):
        load(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        ("2024-05-01T08:00:00Z 2024-05-01T08:00:00.5Z 2024-05-01T08:00:01Z", 0.5),
        ("2024-03-31T01:30+01:00 2024-03-31T03:00+02:00 2024-03-31T03:30+02:00", 1800),
        ("23:59:50 00:00:00 00:00:10", 10),
        ("11:59:00_AM 12:00:00_PM 12:01:00_PM", 60),
        ("01.05.2024_23:59 02.05.2024_00:00 02.05.2024_00:01", 60),
        ("05/01/2024_23:59 05/02/2024_00:00 05/02/2024_00:01", 60),
    ],
)
def test_timestamps_under_time(table_file, no_notes, times, seconds):
    rows = "".join(f"{time.replace('_', ' ')},0.5\n" for time in times.split())
    signal, step = read_timed_trace(table_file("Time,A1\n" + rows), ["A1"], "s")
    assert (signal.tolist(), step) == ([[0.5]] * 3, seconds)


def test_a_step_is_given_in_the_scenarios_unit(table_file):
    with pytest.warns(UserWarning, match="500 ms is 0.5 s"):
        assert read_timed_trace(table_file("t [ms],A1\n0,1\n500,2"), ["A1"], "s")[1] == 0.5


@pytest.mark.parametrize("header", ["a2 (V),A1[m3/h]", "A2 / V,Ａ1", "A2 [V],A1 [V]\n[V],[V]"])
def test_headings_may_have_units_and_another_case(table_file, no_notes, header):
    assert read_trace(table_file(header + "\n1,2\n3,4"), ["A1", "A2"]).tolist() == [[2, 1], [4, 3]]


def test_draws_under_units_and_in_another_case(table_file):
    path = table_file("m (kg),M (kg),K [N/m]\n1,10,5\n3,30,7")
    assert {k: law.nominal for k, law in read_draws(path).items()} == {"m": 2, "M": 20, "K": 6}
    with pytest.warns(UserWarning, match=r"'K \[N/m\]' is read as the draws of k"):
        assert read_draws(path, "k", "M")["k"].nominal == 6


@pytest.mark.filterwarnings("ignore:t\\.")
@pytest.mark.parametrize("text", ["3,1\n0.5,2.5", ",3,1\n0,0.5,2.5", "Time (s),3,1\n0,0.5,2.5"])
def test_a_header_of_numbered_nodes_is_no_step(table_file, text):
    assert read_trace(table_file(text), ["1", "3"]).tolist() == [[2.5, 0.5]]
    with pytest.raises(InputError, match="could be data, or a header that names"):
        read_trace(table_file("3,1\n0,2"), ["1", "3"])


def test_times_are_not_misread(table_file):
    with pytest.raises(InputError, match="no column for the open channel 'T'"):
        read_trace(table_file("t,q\n0,1\n1,2"), ["T", "q"])
    with pytest.warns(UserWarning, match="a spreadsheet's dates"):
        read_trace(table_file("time,q\n45413.5,1\n45413.501,2"), ["q"])
    log = read_log(table_file("T (K),q,step,Time\n300,1,1,0\n299,2,2,5"), ["q"])
    assert log.times.tolist() == [0, 5]


def test_an_endless_line_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("1.5," * 300_000)
    with pytest.raises(InputError, match="a line of 1,200,000 characters"):
        read_trace(tmp_path / "t.csv", ["A1"])
