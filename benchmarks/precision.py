"""Float32 against float64 on a very long run."""

import dilated_jax as dj
from benchmarks.report import print_table
from dilated_jax.learners import Tabular


def precision(length: float) -> None:
    dj.use_all_cores()
    episodes, rows = round(2e7 * length), []
    for dtype in ("float32", "float64"):
        learners = Tabular(preset=["paper", "practical"])  # type: ignore[arg-type]
        results = dj.run(
            dj.mdps.random(2, 2, 2), learners, episodes=episodes, seeds=16, dtype=dtype
        )
        cells = {
            r.learner: f"{r.regret:,.0f} ± {r.regret_ci95:,.0f}"
            for r in dj.summarize(results).itertuples()
        }
        rows.append({"dtype": dtype, **cells})
    print_table(f"Regret after {episodes:,} episodes at 2, 2, 2, 16 seeds", rows)
