"""Summaries, tables and figures of results in any shape, on made-up results."""

import io
import pickle
import re

import numpy as np
import pytest
import xarray as xr
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import dilated_jax as dj
from dilated_jax.execution.labels import named
from dilated_jax.experiment.curves import Estimate
from dilated_jax.experiment.exponents import with_exponents
from dilated_jax.experiment.tables import report, with_interval

ETAS, GAMMAS = np.geomspace(1.35031403787e-3, 0.3, 6), np.geomspace(1e-3, 0.1, 4)
SWEEP = [f"tabular eta={eta:.12g}, gamma={gamma:.12g}" for eta in ETAS for gamma in GAMMAS]


def made(learners=("tabular", "pomd"), seeds=range(4), T=100, adversaries=("fixed", "switching")):
    """Learner i has regret near (i + 1) √t, and a seed always has the same."""
    episode = np.linspace(T / 5, T, 5).astype(int)
    coordinates = {"learner": list(learners), "adversary": list(adversaries), "seed": list(seeds)}
    luck = 1 + 0.1 * np.sin(1.0 + np.array(seeds))[:, None]
    rank = np.arange(1, len(learners) + 1)[:, None, None, None]
    regret = rank * luck * np.sqrt(episode) * np.ones((len(adversaries), 1, 1))
    results = xr.DataArray(regret, coordinates | {"episode": episode}).to_dataset(name="regret")
    best = 0 * results.regret + 0.25 * results.episode
    return results.assign(
        best_loss=best,
        learner_loss=best + results.regret,
        uniform_loss=3 * best,
        kind=("learner", [name.split()[0] for name in learners]),
        note=("learner", [""] * len(learners)),
    ).assign_attrs(regret_method="exact", reward_min=0, reward_max=2, horizon=1)


def join(parts, dim):
    return xr.concat(parts, dim, data_vars="all", coords="different", compat="equals", join="outer")


def half_width(samples):
    return stats.t.ppf(0.975, len(samples) - 1) * stats.sem(samples)


A = made()
SHAPES = {
    "one learner": (A.sel(learner="pomd"), 2),
    "one adversary": (A.sel(adversary="fixed"), 2),
    "one seed": (A.isel(seed=0), 4),
    "one episode": (A.isel(episode=2), 4),
    "no names": (A.isel(learner=0, adversary=0, seed=0, drop=True), 1),
    "turned round": (A.transpose().isel(episode=slice(None, None, -1)), 4),
    "the best of each": (A.sel(learner=A.regret.sum(["seed", "episode"]).idxmin("learner")), 2),
    "regret alone": (A.regret, 4),
    "more seeds": (join([A, made(seeds=[7, 8])], "seed"), 4),
    "more adversaries": (join([A, made(["psrl"], adversaries=["drifting"])], "adversary"), 5),
    "later episodes": (join([A.isel(episode=[0, 1]), A.isel(episode=[2, 4])], "episode"), 4),
    "the same names": (join([A, A], "learner"), 8),
    "a new dimension": (join([A, A], xr.DataArray(["a", "b"], dims="mdp")), 8),
    "a list": ([A, A.sel(learner="pomd")], 6),
    "titles": ({"a": A, "b": A.isel(seed=0)}, 8),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", SHAPES)
def test_results_in_any_shape_are_summarized_tabled_and_drawn(shape):
    results, count = SHAPES[shape]
    rows = dj.summarize(results)
    assert len(rows.drop_duplicates(["learner", "adversary"])) == count
    assert_allclose(rows.regret / np.sqrt(rows.episodes), 1.5, atol=0.7)
    ends = [line.get_ydata()[-1] for axes in dj.plot(results).axes for line in axes.lines]
    assert_allclose(sorted(ends), sorted(rows.regret))
    text = dj.table(results)
    assert all(with_interval((x.regret, x.regret_ci95)) in text for x in rows.itertuples())


def test_joined_results_keep_their_own_seeds_and_episodes():
    few, many = made(["few"]), made(["many"], range(8), T=250)
    joined = join([few, many], "learner").sel(adversary="fixed")
    rows = dj.summarize(joined)
    assert rows.seeds.tolist() == [4, 8] and rows.episodes.tolist() == [100, 250]
    assert_allclose(rows.regret_ci95, [half_width(x.regret[0, 0, :, -1]) for x in (few, many)])
    assert "(T = 100, 4 seeds)" in dj.table(joined)
    twice = dj.summarize(join([A, made(seeds=range(2, 6))], "seed"))
    assert twice.equals(dj.summarize(made(seeds=range(6))))
    assert dj.summarize(join([A, A.assign(regret=2 * A.regret)], "seed")).seeds[0] == 8


def test_the_instance_is_the_unit():
    results = join([A.assign(regret=n * A.regret) for n in (1, 2, 4)], "instance")
    row, means = dj.summarize(results).iloc[0], results.regret[:, 0, 0, :, -1].mean("seed")
    assert (row.instances, row.seeds) == (3, 4)
    assert_allclose([row.regret, row.regret_ci95], [means.mean(), half_width(means)])
    axes = dj.plot(results).axes[0]
    top = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, row.regret + row.regret_ci95)
    assert all("3 instances" in x for x in (axes.get_ylabel(), dj.table(results, "latex")))


def test_a_scaling_experiment_is_fitted_again_on_what_was_selected():
    regret = xr.DataArray([1.0, 2, 8], {"episodes": [1, 4, 16]}) * A.regret[..., -1].drop_vars(
        "episode"
    )
    regret = regret.expand_dims(instance=[0, 1]) * xr.DataArray([1, 3], dims="instance")
    results = with_exponents(xr.Dataset({"regret": regret}), ["episodes"])
    assert_allclose(results.exponent, 0.75)
    later = results.sel(episodes=[4, 16], learner="pomd", seed=0)
    assert_allclose(dj.summarize(later).exponent, 1)
    assert "1.00 (1.00 to 1.00)" in dj.table(later) and len(dj.plot([later, results]).axes) == 2
    one = results.sel(episodes=16, learner="pomd", adversary="fixed")
    expected = Estimate(one.regret.mean(), half_width(one.regret.mean("seed")))
    assert_allclose(dj.summarize(one)[["regret", "regret_ci95"]].iloc[0], expected)
    assert with_interval(expected) in dj.table(one)
    (bar,) = dj.plot(one).axes[0].collections[0].get_segments()
    assert_allclose(np.ptp(bar[:, 1]), 2 * expected.half_width)


@pytest.mark.parametrize(
    ("mean", "width", "text"),
    [
        (1234.567, 45.6, "1,235 ± 46"),
        (0.012345, 0.00234, "0.0123 ± 0.0023"),
        (699.912, 1e-5, "699.9 ± 0.0"),
        (-0.001, 2.34, "0.0 ± 2.3"),
        (12.3456, np.nan, "12.35"),
        (0, 0, "0 ± 0"),
    ],
)
def test_a_mean_has_the_digits_that_its_interval_supports(mean, width, text):
    assert with_interval(Estimate(mean, width)) == text


def test_a_table_marks_the_best_and_keeps_names_literal():
    names = ["[a]_1 & 5% $x$ \\", "*b*|<i>`c`"]
    results = made(names, adversaries=["#1"])
    html = MarkdownIt().enable("table").render(dj.table(results, format="markdown"))
    cells = re.findall("<td>(.*)</td>", html)
    assert cells[::2] == ["[a]_1 &amp; 5% $x$ \\", "*b*|&lt;i&gt;`c`"]
    assert cells[1::2] == ["<strong>10.3 ± 1.2</strong>", "20.6 ± 2.5"]
    latex = dj.table(results, format="latex").splitlines()
    assert latex[2] == r"regret over 4 seeds & \#1 \\"
    assert latex[4] == r"{[}a{]}\_1 \& 5\% \$x\$ \textbackslash{} & \textbf{10.3 $\pm$ 1.2} \\"
    assert re.search(r"tabular +1\.294 ± 0\.025 \*", dj.table(A, value="mean_return"))
    assert max(map(len, report(made(SWEEP, adversaries="abcdefg")).splitlines())) <= 80


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dj.table(A, format="tex"), "did you mean 'text'|'latex'"),
        (lambda: dj.table(A, value="regrets"), "did you mean 'regret'"),
        (lambda: dj.plot(A, value="dynamic_regret"), "dynamic = true"),
        (lambda: dj.plot(A, heatmap=True), "two constants"),
        (lambda: dj.plot(A, ax=Figure().subplots(3)), "2 panels"),
        (lambda: dj.summarize(A.isel(seed=[])), "no run"),
        (lambda: dj.summarize("out/demo"), "load_results"),
    ],
)
def test_what_cannot_be_shown_is_refused_by_name(call, message):
    with pytest.raises(dj.InputError, match=message):
        call()


@pytest.mark.parametrize("results", [A, made(SWEEP, adversaries=["fixed"])], ids=["2", "24"])
def test_a_figure_fits_a_column_and_has_truetype_fonts(results):
    figure = pickle.loads(pickle.dumps(dj.plot(results, loglog=True)))
    figure.set_size_inches(3.25, 2.6)
    figure.savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/Type3" not in pdf.getvalue() and b"/FontFile2" in pdf.getvalue()
    figure.draw_without_rendering()
    (legend,), whole = figure.legends, figure.get_tightbbox()
    assert whole.x0 >= 0 and whole.y0 >= 0 and whole.x1 <= 3.25 and whole.y1 <= 2.6
    assert not any(legend.get_window_extent().overlaps(x.get_tightbbox()) for x in figure.axes)
    assert all(axes.get_position().height > 0.3 for axes in figure.axes)
    assert legend.texts[0].get_text() in ("tabular", "tabular eta=0.00135, gamma=0.001: slope 0.50")


def test_curves_join_what_the_users_axes_show_and_only_labels_are_mathematics():
    axes = Figure().add_subplot()
    axes.plot([0, 100], [0, 10], label="bound")
    for name, labels in (("$a$", {}), ("$b$ eta=1", {"eta": r"$\eta$"}), ("c", {"c": "$c$"})):
        assert dj.plot(made([name], adversaries="x"), ax=axes, labels=labels) is axes.figure
    shown = [(text.get_text(), text.get_parse_math()) for text in axes.get_legend().texts]
    assert shown == [("bound", True), ("$a$", False), (r"\$b\$ $\eta$=1", True), ("$c$", True)]
    assert len(dj.plot(A, ax=Figure().add_subplot()).axes[0].get_legend().texts) == 4


def test_labels_reach_the_axes():
    axes = dj.plot(A, labels={"regret": "$R_t$", "episode": "$t$"}).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("$t$", "$R_t$")


def test_a_heat_map_has_each_mean_at_its_constants():
    results = made([*SWEEP, "uniform"], adversaries=["fixed"]).isel(learner=slice(None, None, -1))
    axes = dj.plot(results, heatmap=True).axes[0]
    unit = A.regret[0, 0, :, -1].mean().item()
    assert_allclose(axes.images[0].get_array() / unit, np.arange(1, 25).reshape(6, 4).T)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("eta", "gamma")
    assert_allclose([float(x.get_text()) for x in axes.get_xticklabels()], ETAS, 5e-3)


def test_in_a_clash_a_subclass_takes_the_name_of_its_class():
    class Mine(dj.learners.Tabular):
        pass

    def names(*learners):
        return [name for name, _ in named(learners)]

    base = dj.learners.Tabular
    assert names(base(), Mine()) == ["tabular", "Mine"]
    assert names(Mine(eta=[1, 2]), base(eta=1)) == ["Mine eta=1", "Mine eta=2", "tabular"]
    assert names(base(eta=[1]), Mine()) == ["tabular eta=1", "tabular"]
