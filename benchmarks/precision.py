"""Float32 against float64 on a very long run."""

import dilated_jax as dj
from dilated_jax.learners import Tabular


def precision(length: float) -> None:
    dj.use_all_cores()
    episodes, results = round(2e7 * length), {}
    for dtype in ("float32", "float64"):
        learners = Tabular(preset=["paper", "practical"])  # type: ignore[arg-type]
        results[dtype] = dj.run(dj.mdps.random(2, 2, 2), learners, episodes=episodes, dtype=dtype)
    print(f"**After {episodes:,} episodes at 2, 2, 2**\n\n{dj.table(results, 'markdown')}\n")
