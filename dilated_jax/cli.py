"""The `dilated-jax` command."""

import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, CycloptsError, Parameter

from dilated_jax.errors import DivergenceError, HostLostError, InputError
from dilated_jax.execution.cache import cache_compilations

app = App(
    name="dilated-jax",
    help="Policy optimization with dilated bonuses for adversarial MDPs.",
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
    result_action="return_value",
)

FIGURE_FORMATS = ("png", "pdf", "svg")


@app.command
def run(
    experiment: Path,
    /,
    *,
    out: Path,
    resume: bool = False,
    overwrite: bool = False,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Run an experiment file.

    Args:
        experiment: The experiment, in TOML.
        out: The folder for results.nc, summary.csv, the plots and the checkpoint.
        resume: Continue from the folder's checkpoint.
        overwrite: Start afresh, and replace what the folder holds.
        distributed: Join the other hosts of a Slurm job or TPU slice, which JAX detects.
        coordinator: Join other hosts by hand: the HOST:PORT of process 0.
        processes: With --coordinator, the number of processes.
        process_id: With --coordinator, this process's number, from 0.
    """
    import jax

    from dilated_jax.execution import devices
    from dilated_jax.experiment.running import run_experiment
    from dilated_jax.experiment.summary import has_returns
    from dilated_jax.experiment.tables import report

    devices.use_all_cores()
    cache_compilations()
    cluster = (coordinator, processes, process_id)
    if distributed:
        devices.join_hosts(*cluster)
    elif any(part is not None for part in cluster):
        if processes is None or coordinator is None or process_id not in range(processes):
            raise InputError("give --coordinator, --processes and a --process-id below that number")
        devices.join_hosts(*cluster)
    results = run_experiment(experiment, out=out, resume=resume, overwrite=overwrite, progress=True)
    if jax.process_index() == 0:
        plots = "regret.png, return.png" if has_returns(results) else "regret.png"
        files = f"{plots}, summary.csv and results.nc"
        if "over" in results.dims:
            files = "scaling.png, scaling.csv, scaling.nc and each run's folder"
        _print(f"{report(results)}\n\n{files} are in {out}")


@app.command
def demo(*, out: Path | None = None, resume: bool = False, overwrite: bool = False) -> None:
    """Compare Algorithm 1, with and without its bonus, POMD and ours on a combination lock.

    Args:
        out: The folder for the results; by default out/demo, which is replaced on every run.
        resume: Continue from the folder's checkpoint.
        overwrite: Replace what the given folder holds.
    """
    experiment = Path(__file__).parent / "experiment" / "demo.toml"
    overwrite = overwrite or (out is None and not resume)
    run(experiment, out=out or Path("out/demo"), resume=resume, overwrite=overwrite)


@app.command
def plot(
    results: Annotated[list[Path], Parameter(consume_multiple=True)],
    /,
    *,
    out: list[Path],
    loglog: bool = False,
    returns: bool = False,
    value: str | None = None,
    heatmap: bool = False,
    learner: list[str] | None = None,
    adversary: list[str] | None = None,
) -> None:
    """Draw saved results again, overlaid if there are several.

    Args:
        results: Results files, or the folders that hold them.
        out: A .png, .pdf or .svg file to write. Repeat it for several formats.
        loglog: Use logarithmic axes, and give each curve's slope.
        returns: Draw the return an episode instead, if the MDP came with rewards.
        value: Draw this instead, such as dynamic_regret or relative_regret.
        heatmap: Draw the final mean over the two constants of a sweep.
        learner: Draw only this learner. May be repeated.
        adversary: Draw only this adversary. May be repeated.
    """
    from dilated_jax.experiment import plots
    from dilated_jax.experiment.results import load_results, select
    from dilated_jax.storage import atomic

    for path in out:
        if path.suffix[1:].lower() not in FIGURE_FORMATS:
            raise InputError(f"{path}: unknown format; end the name with .png, .pdf or .svg")
    titles = [(p.resolve().parent if p.name == "results.nc" else p.resolve()).name for p in results]
    if len(set(titles)) < len(titles):
        titles = list(map(str, results))
    loaded = dict(zip(titles if len(titles) > 1 else [""], map(load_results, results), strict=True))
    chosen = select(loaded, learner=learner, adversary=adversary)
    figure = plots.plot(chosen, loglog=loglog, returns=returns, value=value, heatmap=heatmap)
    for path in out:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as file:
            file.write(plots.encode_figure(figure, path.suffix[1:].lower()))


@app.command
def inspect(
    file: Path,
    /,
    *,
    horizon: int | None = None,
    axes: str | None = None,
    reward_axes: str | None = None,
    start: str | None = None,
    rewards: Path | None = None,
    terminal_rewards: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    discount: float | None = None,
    samples: bool = False,
) -> None:
    """Print how an MDP or an experiment is understood, without running it.

    Args:
        file: An experiment in TOML, or an MDP in an .npz, .mat, .csv or .xlsx file.
        horizon: The number of layers, for an MDP that has none of its own.
        axes: The order of the transitions' axes, such as "action state next".
        reward_axes: The same for the rewards or losses.
        start: The state in which episodes start.
        rewards: A second file, with the rewards.
        terminal_rewards: Paid after the last step: "0,10" for all states, or "worn=-5,new=1".
        discount: The weight of each step against the one before.
        samples: The rows are a log of steps, from which the MDP is estimated.
    """
    from dilated_jax.experiment.inspection import inspect_file

    text = inspect_file(
        file,
        horizon=horizon,
        axes=axes,
        reward_axes=reward_axes,
        start=start,
        rewards=rewards,
        terminal_rewards=terminal_rewards,
        discount=discount,
        samples=samples or None,
    )
    _print(text)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # which may lack the letters of a name
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 on bad input, 130 on Ctrl-C, and 1 on a divergence or a failed write."""
    gc.set_threshold(100_000)  # importing and tracing make many objects and little garbage
    warnings.showwarning = _show_warning
    try:
        app(arguments, exit_on_error=False)
    except CycloptsError:
        sys.exit(2)
    except (InputError, DivergenceError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        print(f"error: {error}; mend that, and a run continues with --resume", file=sys.stderr)
        if isinstance(error, HostLostError):
            os._exit(1)  # an ordinary exit would wait for the lost process
        sys.exit(1)
    except KeyboardInterrupt:
        print("interrupted; continue with --resume", file=sys.stderr)
        sys.exit(130)
