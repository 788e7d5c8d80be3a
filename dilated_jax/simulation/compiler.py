"""XLA options for the package's own programs."""

import gc
import os
import warnings
from typing import Any

import jax

from dilated_jax.batching.lanes import plain_vmap

CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_copy_insertion_use_region_analysis": True,  # fewer copies around the loops
    # The matrix library is slow at anything else on arrays with short rows.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # It splits loops over threads, when each core has its own runs.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# The same bits in every run, from users' code too: no atomics, and no kernels chosen by timing.
REPEATABLE_OPTIONS: dict[str, Any] = {
    "xla_gpu_exclude_nondeterministic_ops": True,
    "xla_gpu_autotune_level": 0,
}
# With its loops, a chunk is one CUDA graph. The pass would make copies that no graph can hold.
GPU_OPTIONS = REPEATABLE_OPTIONS | {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_disable_hlo_passes": "fusion-dynamic-memcpy-rewriter",
}
START_UP_OPTIONS = (
    "xla_cpu_disable_loop_unrolling",  # LLVM would unroll 32 lanes or fewer into scalar code
    "xla_cpu_disable_tiled_emitter",  # slow to compile, and no faster on these arrays
)


def add_start_up_flags() -> None:
    """XLA takes these options only from its environment, and only before JAX starts."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags and flags.lstrip()[:2] in ("", "--"):  # not a file
        option = f"--xla_backend_extra_options={','.join(START_UP_OPTIONS)}"
        os.environ["XLA_FLAGS"] = f"{flags} {option}".strip()


def options(backend: str) -> dict[str, Any]:
    if backend == "gpu":
        return REPEATABLE_OPTIONS if plain_vmap.value else GPU_OPTIONS
    return CPU_OPTIONS if backend == "cpu" and not plain_vmap.value else {}


def _tuned() -> bool:
    return jax.default_backend() == "cpu" and not plain_vmap.value


def lower(function: jax.stages.Wrapped, *arguments: Any) -> jax.stages.Lowered:
    collecting = gc.isenabled()
    gc.disable()  # tracing makes many objects and little garbage
    try:
        return function.lower(*arguments)
    finally:
        if collecting:
            gc.enable()


def compile_tuned(
    function: jax.stages.Wrapped, *arguments: Any, lowered: jax.stages.Lowered | None = None
) -> jax.stages.Compiled:
    lowered = lowered or lower(function, *arguments)
    if not (chosen := options(jax.default_backend())):
        return lowered.compile()
    try:
        return lowered.compile(chosen)
    except jax.errors.JaxRuntimeError as error:  # XLA does not promise to keep its options
        reason = str(error).splitlines()[0]
        effect = "will be slower" if _tuned() else "will be slower, and may not repeat"
        message = f"this XLA refuses the tuned options, so runs {effect}: {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return function.lower(*arguments).compile()
