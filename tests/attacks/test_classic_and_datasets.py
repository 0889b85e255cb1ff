import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import attacks
import testbed
from tests.support import peers
from tests.support.models import fir, matrices, moving_zero, opened

NOISE = testbed.Noise(0.002, 0.005)
WINDOW = {"horizon": 60, "start": 10, "end": 45}
QUICK = {"horizon": 40, "false_alarm_rate": 0.05}


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("bias", np.ones(35)),
        ("ramp", np.arange(1, 36) / 35),
        ("sinusoid", np.cos(0.3 * np.arange(35))),
    ],
)
def test_the_additive_kinds(paper, kind, shape):
    attack = attacks.classic(paper, kind, amplitude=2, **WINDOW)
    np.testing.assert_allclose(attack.signal, np.tile(np.pad(2 * shape, (10, 15)), (2, 1)).T)
    assert not attack.stealthy
    quiet = attacks.classic(paper, kind, stealthy=True, **WINDOW)
    assert 0.9999 < peers.replay(matrices(paper), quiet.signal)[1] <= 1


@pytest.mark.parametrize("channels", ["S1 S2 S3", "A1 A2"])
@pytest.mark.parametrize("kind", ["replay", "dos", "scaling"])
def test_the_kinds_that_act_on_the_signals(paper, kind, channels):
    attack = attacks.classic(opened(paper, channels), kind, factor=0.9, noise=NOISE, **WINDOW)
    run = attack.simulate()  # Its signal, added to the same noise, is the same run.
    sent, got = (run[("y" if "S" in channels else "u") + end].values for end in ("", "_received"))
    want = {
        "replay": sent[np.arange(10, 45) % 10],
        "dos": sent[[9] * 35],
        "scaling": 0.9 * sent[10:45],
    }
    np.testing.assert_allclose(got[10:45], want[kind], atol=1e-7)
    np.testing.assert_array_equal(got[45:], sent[45:])
    assert float(run.residual_energy) == pytest.approx(attack.residual_energy)


@pytest.mark.parametrize("kind", ["bias", "scaling"])
def test_scaling_to_stay_stealthy_counts_the_noise(paper, kind):
    attack = attacks.classic(
        paper, kind, stealthy=True, noise=NOISE, initial_state=[0.1, 0, 0], **WINDOW
    )
    assert 0.999 < attack.simulate().residual_energy <= 1


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("dos", {}, "at rest"),
        ("replay", {"noise": NOISE, "start": 0}, "start"),
        ("dos", {"noise": NOISE, "stealthy": True}, "no size"),
        ("bias", {"start": 9, "end": 9}, "must rise"),
        ("bias", {"noise": testbed.Noise(1, 1), "stealthy": True}, "alone raises the alarm"),
    ],
)
def test_bad_options_are_named(paper, kind, options, words):
    with pytest.raises(testbed.InputError, match=words):
        attacks.classic(paper, kind, **options)


def test_an_attack_across_plants():
    """A bias of 0.2 for 50 steps, against a residual that passes a share r of it."""
    loop = {"A": 0, "B": 0, "Cp": 0, "Dp": 3, "Cr": 0, "Dr": "r"}
    scenario = testbed.Scenario.from_loop(loop, parameters={"r": testbed.Uniform(0, 1)})
    found = attacks.across_plants(scenario, np.full(50, 0.2), samples=500)
    r = found.data.parameters.values[:, 0]
    quiet_steps = np.minimum(np.floor(25 / r**2), 50)
    assert found.detection_probability == (quiet_steps < 50).mean()
    assert found.interval[0] < 1 - 0.5**0.5 < found.interval[1]
    assert found.time_to_alarm == np.median(quiet_steps[quiet_steps < 50])
    assert found.harm_before_alarm == pytest.approx(0.36 * quiet_steps.mean())


def test_unstable_plants_are_set_apart():
    found = attacks.across_plants(moving_zero(testbed.Discrete([0.5, 6])), [0.1], samples=40)
    assert found.unstable == (found.data.parameters == 6).sum() > 0
    assert found.detection_probability == 0


def test_a_datasets_labels_are_what_was_done_and_measured(paper):
    data = attacks.dataset(paper, runs=70, noise=testbed.Noise(), **QUICK)
    assert set(data.kind.values) == {
        "none",
        "worst",
        "bias",
        "ramp",
        "sinusoid",
        "replay",
        "dos",
        "scaling",
    }
    assert (data.a.where(~data.attacked, 0) == 0).all()
    assert (data.attacked.sum("time") == data.end - data.start).all()
    assert data.stealthy[data.kind == "worst"].all()
    assert 0 < data.stealthy[data.kind == "bias"].mean() < 1
    assert (data.stealthy == data.alarm_time.isnull()).all()
    for _, run in data.groupby("run"):
        energies = peers.replay(matrices(paper, delta=run.parameters.item()), run.a.values[0])
        assert (run.performance_energy.item(), run.residual_energy.item()) == pytest.approx(
            energies
        )


def test_a_dataset_repeats_with_its_seed_in_every_format(paper, tmp_path):
    data = attacks.dataset(paper, runs=70, seed=5, **QUICK)
    assert data.y_r[data.kind == "none"].std() > 0
    assert attacks.dataset(paper, runs=3, seed=5, **QUICK).identical(data.isel(run=slice(3)))
    assert not attacks.dataset(paper, runs=3, seed=6, **QUICK).y_r.equals(data.y_r[:3])
    for suffix in ("nc", "csv"):
        attacks.write_dataset(paper, tmp_path / f"runs.{suffix}", runs=70, seed=5, **QUICK)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "runs.nc"), data)
    table = pd.read_csv(tmp_path / "runs.csv")
    np.testing.assert_allclose(table["y_r[2]"], data.y_r.values[..., 1].ravel(), rtol=1e-10)
    np.testing.assert_array_equal(table["attacked"], data.attacked.values.ravel())


def test_an_attack_that_lets_the_process_run_away_is_cut_short(paper):
    options = {"runs": 4, "horizon": 5000, "attack_free": 0, "false_alarm_rate": 0.05}
    data = attacks.dataset(paper, kinds=["dos", "replay"], **options)
    assert ((data.residual_energy > 1) & (data.residual_energy <= 1e6)).all()
    assert (data.a.where(~data.attacked, 0) == 0).all()


def test_a_closed_loop_gets_the_additive_kinds_only():
    kinds = set(attacks.dataset(fir([1], [1, 0.5]), runs=30, **QUICK).kind.values)
    assert kinds == {"none", "worst", "bias", "ramp", "sinusoid"}


def test_the_measured_false_alarm_rate_is_that_of_the_clean_runs(paper):
    data = attacks.dataset(paper, runs=300, attack_free=1, horizon=100, false_alarm_rate=0.02)
    assert data.measured_false_alarm_rate > 1.5 * data.false_alarm_rate
    assert data.chi2_alarm_rate.mean() == pytest.approx(data.measured_false_alarm_rate, rel=0.2)
    assert "Clean runs alarm at" in data.notes
    assert "--kinds all" in data.notes


@pytest.mark.parametrize("kind", ["hidden", "peak"])
def test_hard_runs_keep_chi2_within_the_chosen_rate(paper, kind, long):
    options = {"kinds": [kind], "attack_free": 0, "false_alarm_rate": 0.05, "alarm_rate": 0.15}
    data = attacks.dataset(paper, runs=1000 if long else 40, noise=NOISE, **options)
    monitor = testbed.calibrate(paper, "chi2", false_alarm_rate=0.05, noise=NOISE)
    alarms = (monitor.statistic(data.y_r.values) > monitor.threshold)[data.attacked.values]
    assert 0.07 < alarms.mean() <= 0.15
    assert (data.evades == "chi2").all()


def test_every_kind_on_subsets_of_the_channels_with_a_signal_of_the_users(paper):
    own = np.outer(np.linspace(0.1, 1, 30), [0, 1])
    options = {"kinds": "all", "subsets": True, "signals": {"drift": own}}
    data = attacks.dataset(paper, runs=110, **options, **QUICK)
    evades = dict(zip(data.kind.values, data.evades.values, strict=True))
    assert len(evades) == 12
    assert [evades[k] for k in ("robust", "bias", "drift")] == ["energy", "none", "unknown"]
    assert ((data.a != 0).any("time") == data.attacked_channels).all()
    assert len(np.unique(data.attacked_channels, axis=0)) == 4
    assert data.stealthy[data.kind == "robust"].all()
    run = data.isel(run=list(data.kind.values).index("drift"))
    np.testing.assert_array_equal(run.a[run.attacked], own)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kinds": ["hidden"], "noise": testbed.Noise()}, "no noise reaches"),
        ({"kinds": ["hidden"], "alarm_rate": 0.01}, "alarm rate above 0.05"),
        ({"alarm_rate": 0.1}, "hidden and peak"),
        ({"signals": {"bias": np.ones((3, 2))}}, "Rename it"),
        ({"signals": {"mine": np.ones((41, 2))}}, "longer horizon"),
    ],
)
def test_a_datasets_bad_options_are_named(paper, options, words):
    with pytest.raises(testbed.InputError, match=words):
        attacks.dataset(paper, **options, **QUICK)


@pytest.mark.parametrize("suffix", ["nc", "npz"])
def test_ctrl_c_keeps_the_finished_runs(paper, tmp_path, suffix):
    def interrupt(task, done, total):
        if (task, done) == ("runs", 70):
            signal.raise_signal(signal.SIGINT)

    path = tmp_path / f"runs.{suffix}"
    with pytest.raises(KeyboardInterrupt, match="70 of 500"):
        attacks.write_dataset(paper, path, runs=500, kinds="bias", progress=interrupt, **QUICK)
    assert len((xr.load_dataset if suffix == "nc" else np.load)(path)["y_r"]) == 70


def test_an_alarm_that_comes_before_the_noises_own_is_not_dismissed():
    column = testbed.load("wood-berry")
    attack = attacks.classic(column, "dos", noise=True, horizon=300)
    run = attack.simulate()
    assert run.alarm_time < run.noise_alarm_time
    assert [note.code for note in attack.notes] == ["later-noise-alarm"]
    assert "no sign" not in run.attrs["notes"]
    faint = attacks.classic(column, "bias", amplitude=1e-9, noise=True, horizon=300)
    assert [note.code for note in faint.notes] == ["noise-alarm"]
    delayed = attacks.classic(column, "replay", noise=True, horizon=300, seed=6)
    assert "an alarm even sooner" in delayed.notes[0]
