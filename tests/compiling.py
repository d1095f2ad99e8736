"""Most tests compile a program to run it once on a toy, so optimising it would take their time.

Networks are optimised all the same, and so is all that a test with the `optimised` fixture runs.
"""

import os
import re

from jax._src import compiler

XLA_FLAGS = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,-disable-lsr,-enable-misched=false,"
    "-force-vector-interleave=1,-enable-epilogue-vectorization=false",
)
_NETWORK = re.compile(r"stablehlo\.convolution|@jit__add_gradients")
compile_as_asked = compiler.backend_compile_and_load


def compile_quickly():
    """With XLA_FLAGS of your own, even empty ones, the tests compile as a user's program does."""
    flags = " ".join(XLA_FLAGS)
    if os.environ.setdefault("XLA_FLAGS", flags) == flags:
        compiler.backend_compile_and_load = _optimise_only_networks


def _optimise_only_networks(backend, module, devices, options, *others, **named):
    if not _NETWORK.search(module.operation.get_asm(large_elements_limit=16)):
        options.executable_build_options.debug_options.xla_backend_optimization_level = 0
    return compile_as_asked(backend, module, devices, options, *others, **named)
