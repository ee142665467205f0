"""Virtual Parameter Sharpening: a low-rank perturbation of a frozen layer, built from its own activations.

Names load on first use, so importing the package does not import JAX.
"""

from typing import TYPE_CHECKING

from vps_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from vps_jax.blocks import part as part
    from vps_jax.config import VPSConfig as VPSConfig
    from vps_jax.errors import VPSError as VPSError
    from vps_jax.gradients import capture as capture
    from vps_jax.gradients import signals as signals
    from vps_jax.kernels.backend import use_pallas as use_pallas
    from vps_jax.layer import VPSLayer as VPSLayer
    from vps_jax.patching import Patched as Patched
    from vps_jax.patching import patch as patch
    from vps_jax.policy import PolicyState as PolicyState
    from vps_jax.policy import init_state as init_state
    from vps_jax.refinement import Attempt as Attempt
    from vps_jax.refinement import refine as refine
    from vps_jax.tokens import Tokens as Tokens

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "blocks": ["part"],
        "config": ["VPSConfig"],
        "errors": ["VPSError"],
        "gradients": ["capture", "signals"],
        "kernels.backend": ["use_pallas"],
        "layer": ["VPSLayer"],
        "patching": ["Patched", "patch"],
        "policy": ["PolicyState", "init_state"],
        "refinement": ["Attempt", "refine"],
        "tokens": ["Tokens"],
    },
)
