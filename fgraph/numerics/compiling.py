"""Compiling sooner."""

from collections.abc import Callable
from typing import Any

import jax

# XLA's older code generator for the CPU takes half as long, and its loops run as fast.
_TRIED_WITH = ((0, 10),)
OPTIONS: dict[str, Any] = {}
if jax.__version_info__[:2] in _TRIED_WITH:
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
    OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""


def quick_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a function that no compiled code calls."""
    return jax.jit(function, compiler_options=OPTIONS, **options)
