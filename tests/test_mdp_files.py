"""MDPs in CSV, MATLAB and NumPy files, and what `inspect` says of them."""

import numpy as np
import pytest
from pytest import approx
from returns import best_return
from scipy import io

import dilated_jax as dj
from dilated_jax import mdps
from dilated_jax.cli import main

pytestmark = pytest.mark.filterwarnings("error")

CSV = """\
state,action,next_state,probability,reward
neuf,run,neuf,0.75,2.5
neuf,run,usé,0.25,2.5
usé,run,usé,1,0.5
usé,mend,neuf,1,-1
"""
BEST = 2.5 + 0.75 * (2.5 + 0.75 * 2.5 + 0.25 * 0.5) + 0.25 * (-1 + 2.5)  # over three steps
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def load(folder, content, horizon=3, **options):
    path = folder / "machine.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return mdps.load(path, horizon, **options)


@pytest.mark.parametrize(
    "content",
    [
        *(CSV.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CSV.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,,,\n", "\n# x\n")),
        *(CSV.replace(",", mark) for mark in (";", "\t", "|", " ", " , ")),
        EUROPEAN,
        f"```csv\n{CSV}```\n".replace("0.75", "０．７５").replace("-1", "1-"),
        "sep=;\nThe state, action and next state of a machine;;\n;;\n" + EUROPEAN,
        CSV.replace("0.75", '"0,75"').replace("0.25", '"0,25"'),
        CSV.replace("0.75", "75%").replace("0.25", "1/4").replace("-1", "−1"),
        CSV.replace(CSV.split()[0], "From,ACTION,s',Prob.,Reward (EUR)"),
        CSV.replace("usé,mend", CSV.split()[0] + "\nuse\u0301,mend"),
        "".join(f"{i or ''},{line}\n" for i, line in enumerate(CSV.split())),
        "".join(",".join(line.split(",")[::-1]) + "\n" for line in CSV.split()),
    ],
    ids=lambda _: "",
)
def test_a_csv_means_the_same_however_it_was_saved(tmp_path, content):
    mdp = load(tmp_path, content)
    assert best_return(mdp) == approx(BEST)
    assert (mdp.state_names, mdp.action_names) == (("neuf", "usé"), ("run", "mend"))
    assert mdp.available[0].tolist() == [[True, False], [True, True]]


def test_a_legacy_code_page_is_named(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert load(tmp_path, CSV.encode("cp1252")).state_names == ("neuf", "usé")


def test_names_that_differ_in_case_alone_are_reported(tmp_path):
    with pytest.warns(UserWarning, match="'run' and 'Run' are two actions"):
        load(tmp_path, CSV.replace("usé,run", "usé,Run"))


def test_rows_are_read_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("dilated_jax.readers.sheet.CHUNK_ROWS", 2)
    assert best_return(load(tmp_path, CSV.replace("\nusé", "\n\n\n\nusé"))) == approx(BEST)
    with pytest.raises(dj.InputError, match="line 4 has more cells"):
        load(tmp_path, CSV.replace("0.5\n", "0,5\n"))


def test_costs_ends_and_starts(tmp_path):
    assert best_return(load(tmp_path, CSV.replace("reward", "cost"), 1, start="usé")) == approx(1)
    ending = "s,a,to,r,done\nNA,go,,3,TRUE\nNA,stay,NA,1,\n"
    assert best_return(load(tmp_path, ending)) == approx(5)
    with pytest.warns(UserWarning, match="terminal: goal"):
        assert best_return(load(tmp_path, "s,a,to,r\nhome,go,goal,-2\n")) == approx(-2)
    with pytest.warns(UserWarning, match="start in state 2, which is listed first"):
        mdp = load(tmp_path, "s,a,to,r\n2,0,1.0,5\n1,0,1,1\n")
    assert best_return(mdp) == approx(7) and mdp.state_names == ("1", "2")
    with pytest.warns(UserWarning, match="terminal: y"):
        mdp = load(tmp_path, "t,s,a,to,r\n0,x,a,y,1\n1,x,a,y,1\n2,y,a,y,9\n", None)
    assert best_return(mdp) == approx(1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "0.2", "line 4: .* 'neuf' and action 'run' sums to 0.95"),
        ("0.25", "-0.25", "line 5: the probability is -0.25"),
        ("0.25", "a quarter", "line 5: probability is 'a quarter'"),
        ("0.25", "0,25", "line 5 has more cells"),
        ("0.25", "0,2,5,0,0,0", "line 5 has more cells"),
        (",1,0.5", ",1", "line 6: reward is missing"),
        ("usé,mend", ",mend", "line 7: state is missing"),
        ("usé,mend", 'usé,"mend', "line 7: a quote is never closed"),
        ("usé,run,usé,1,0.5\nusé,mend,neuf,1", 'usé,"r\nun",usé,1,0.5\nusé,mend,neuf,x', "line 8"),
        ("-1", "inf", "line 7: the reward is inf"),
        ("reward", "loss", "line 4: loss is 2.5.*cost"),
        ("reward", "gain", "reward, cost or loss"),
        ("next_state", "then", "no header names a column for next"),
        ("probability", "from", "both give state"),
        (CSV[CSV.index("neuf") :], "", "no rows"),
    ],
)
def test_a_bad_row_is_named_by_its_line(tmp_path, old, new, message):
    with pytest.raises(dj.InputError, match=f"machine.csv: .*{message}"):
        load(tmp_path, "A machine\n\n" + CSV.replace(old, new))


def test_a_thousand_is_not_guessed(tmp_path):
    with pytest.raises(dj.InputError, match=r"line 2: .*decimals or thousands"):
        load(tmp_path, "s;a;to;r\n0;0;0;1,250\n")
    assert load(tmp_path, EUROPEAN.replace("-1", "-1.250")).reward_range[0] == -1250
    assert load(tmp_path, EUROPEAN.replace("-1", "-1,250")).reward_range[0] == -1.25
    assert load(tmp_path, EUROPEAN.replace("0,5", "1.250,5")).reward_range[1] == 1250.5
    assert load(tmp_path, CSV.replace("0.5", '"1,250"')).reward_range[1] == 1250


FOREST = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
WOOD = np.array([[0, 0], [0, 1], [4, 2]])
FOREST_BEST = 0.9 * (0.9 * 4) + 0.1 * 0.9  # over three steps


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (1, 2, 0)])
def test_p_and_r_are_read_in_the_one_order_that_fits(tmp_path, order):
    arrays = {"P": FOREST.transpose(order), "R": WOOD}
    np.savez(tmp_path / "m.npz", **arrays)
    io.savemat(tmp_path / "m.mat", arrays | {"discount": 0.9})
    assert best_return(mdps.load(tmp_path / "m.npz", 3)) == approx(FOREST_BEST)
    assert best_return(mdps.load(tmp_path / "m.mat", 1, start=2)) == approx(4)


@pytest.mark.parametrize("content", [b"", b"# Created by Octave" * 20, b"MATLAB 7.3" + bytes(200)])
def test_other_mat_files_are_refused(tmp_path, content):
    (tmp_path / "m.mat").write_bytes(content)
    with pytest.raises(dj.InputError, match="-v7"):
        mdps.load(tmp_path / "m.mat", 3)


def inspected(capsys, *arguments):
    main(["inspect", *map(str, arguments)])
    lines = [line.split(":", 1) for line in capsys.readouterr().out.splitlines()]
    return {
        label: " ".join(t.strip() for other, t in lines if other == label) for label, _ in lines
    }


def test_inspect_reads_an_mdp(tmp_path, capsys):
    (tmp_path / "m.csv").write_text("s,a,to,r\nhome,go,goal,4\nhome,idle,home,-1\ngoal,go,goal,0\n")
    said = inspected(capsys, tmp_path / "m.csv", "--horizon", 2)
    assert said["sizes"] == "horizon 2, 2 states, 2 actions" and said["start"] == "home (1)"
    assert (said["terminal states"], said["reward range"]) == ("goal", "-1 to 4")
    assert (said["best return"], said["uniform return"]) == ("4", "2.25")
    assert said["unavailable"] == "action idle in state goal" and "averaged" in said["note"]
    assert "--horizon" in inspected(capsys, tmp_path / "m.csv")["note"]


def test_inspect_reads_an_experiment_and_its_keys(tmp_path, experiment, capsys):
    np.savez(tmp_path / "m.npz", transitions=FOREST, rewards=[1, 2, 7])
    text = 'episodes = 9\nlearner.kind = "uniform"\n[mdp]\nhorizon = 2\n'
    keys = 'file = "m.npz"\naxes = "Action, State, Next"\nreward_axes = ["state"]\nstart = 1'
    said = inspected(capsys, experiment(text + keys))
    assert float(said["best return"]) == approx(2 + 0.1 + 0.9 * 7) and said["episodes"] == "9"
    assert "action state next" in said["note"]
    said = inspected(capsys, experiment(text + 'gymnasium = "FrozenLake-v1"'))
    assert said["terminal states"] == "5, 7, 11, 12, 15, 16"
    assert "best loss" in inspected(capsys, experiment(text + 'kind = "random"'))


def test_names_reach_the_results(tmp_path):
    mdp = load(tmp_path, CSV + "neuf,mend,neuf,1,0\n")
    dj.run(mdp, dj.learners.Uniform(), episodes=2, seeds=1, out=tmp_path / "out")
    policy = dj.load_results(tmp_path / "out").final_policy
    assert (policy.sel(state="usé", action="mend") == 0.5).all()
