"""XLA's flags for a run whose time goes on compiling.

As a script, it prints those for programs that also run for a while.
"""

import importlib.metadata


def xla_flags(optimisation_level):
    flags = [
        f"--xla_backend_optimization_level={optimisation_level}",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_llvm_disable_expensive_passes=true",
    ]
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    return " ".join(flags)


if __name__ == "__main__":
    print(xla_flags(optimisation_level=1))
