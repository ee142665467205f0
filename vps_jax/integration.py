"""All that `vps_models` and `vps_eval` use of this package beyond its public names. It may change."""

from vps_jax import targets
from vps_jax.blocks import kept_by, part, ready_to_decode, variables_of
from vps_jax.hook import Signal
from vps_jax.kernels.attention import attend, cudnn_applies, cudnn_works, over_cache, write_token
from vps_jax.kernels.backend import PLATFORMS, Backend, Platform, forms_for
from vps_jax.kernels.checks import form_checks
from vps_jax.kernels.matmul import dot_for, exact_in_float32, first_largest, unembed
from vps_jax.kernels.ranking import top_k
from vps_jax.lbfgs import PAIRS
from vps_jax.patching import anonymous, keeping, ready_for_sc
from vps_jax.policy import Components
from vps_jax.refinement import Iteration, steering_iterations
from vps_jax.tokens import PackedTokens
from vps_jax.verify.verifier import WEIGHTS

__all__ = [
    "PAIRS",
    "PLATFORMS",
    "WEIGHTS",
    "Backend",
    "Components",
    "Iteration",
    "PackedTokens",
    "Platform",
    "Signal",
    "anonymous",
    "attend",
    "cudnn_applies",
    "cudnn_works",
    "dot_for",
    "exact_in_float32",
    "first_largest",
    "form_checks",
    "forms_for",
    "keeping",
    "kept_by",
    "over_cache",
    "part",
    "ready_for_sc",
    "ready_to_decode",
    "steering_iterations",
    "targets",
    "top_k",
    "unembed",
    "variables_of",
    "write_token",
]
