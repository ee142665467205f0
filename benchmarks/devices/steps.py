"""The product's own steps, on a model that has shapes and no weights.

Where VPS's estimated cycles go, for a block of Qwen2.5-3B on a v5e: in decoding 64 replies its own kernels take 0.18
million, and most are tiny. In ARC, 7.3 million go to second products with the MLP's weights, and 3.6 million to reading
its activations.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import linen as nn
from flax import traverse_util
from jax.sharding import Mesh

from benchmarks.devices.programs import CompiledStep, compile_step
from benchmarks.devices.targets import Target, devices
from vps_jax import Patched, VPSConfig, init_state, lbfgs, part
from vps_jax.integration import layer_weights, ready_for_sc
from vps_models import Sampling
from vps_models.changes.variant import with_given_params
from vps_models.checkpoint.architecture import Architecture
from vps_models.decoder.backend import Backend
from vps_models.decoder.loading import abstract_params
from vps_models.decoder.placement import Placement
from vps_models.engine.signals import surrogate_signals
from vps_models.generation import steps
from vps_models.runtime.network import assemble, assemble_points, for_decoding, for_rows, over_points
from vps_models.scoring.batch_shapes import BatchShape
from vps_models.scoring.packing import PackedBatch, pack
from vps_models.scoring.planning import plan_packed
from vps_models.scoring.reading import score_batch
from vps_models.scoring.requests import Request

_3B = Architecture(151936, 2048, 11008, 36, 16, 2, 128, 32768, tuple(1e6 ** -(np.arange(64) / 64)))
SIZES = {
    "3B": _3B,
    "1.5B": dataclasses.replace(_3B, hidden_size=1536, intermediate_size=8960, num_layers=28, num_heads=12),
    "small": Architecture(512, 256, 640, 2, 4, 2, 128, 32768, _3B.rope_frequencies),
}
Work = Callable[[Placement, Any], Any]  # the second argument is what `assemble` takes: a patch, or variables


class Subject(NamedTuple):
    """A model of some size on one chip or four."""

    arch: Architecture
    target: Target
    chips: int = 1
    dtype: str = "bfloat16"

    @property
    def mesh(self) -> Mesh:
        """The target's chips, all along the axis `model`."""
        return Mesh(np.array(devices(self.target, self.chips)).reshape(1, -1), ("data", "model"))

    @property
    def placement(self) -> Placement:
        """The model on the target's chips."""
        mesh, backend = self.mesh if self.chips > 1 else None, Backend(self.target.platform, self.chips > 1)
        return Placement(self.arch, self.dtype, mesh, backend, self.target.usable)

    def variables(self) -> Any:
        """Returns the shapes and shardings of the weights."""
        params = abstract_params(self.arch, self.dtype, self.mesh)
        return {"params": traverse_util.unflatten_dict(params, sep="/")}

    def patched(self, variables: Any, config: VPSConfig, problems: int) -> Patched:
        """Returns the decoder with VPS, and with refinement's state if there are `problems`."""
        params = traverse_util.flatten_dict(variables["params"], sep="/")
        vps = with_given_params(self.placement, params).patch(config)
        if problems or config.builder == "sc":
            vps = ready_for_sc(vps, on_cpu=False)
        return refining(vps, problems) if problems else vps

    def compile(
        self, work: Work, config: VPSConfig | None, problems: int = 0, only: str = ""
    ) -> CompiledStep:
        """Compiles `work` with VPS or without. With `problems`, each has refinement's last state."""
        variables = self.variables()
        if config is None:
            return compile_step(self.mesh, partial(work, self.placement), variables, only=only)

        vps = jax.eval_shape(lambda variables: self.patched(variables, config, problems), variables)
        vps = dataclasses.replace(vps, _variables=variables)
        return compile_step(self.mesh, partial(work, self.placement), vps, only=only)


def refining(vps: Patched, problems: int) -> Patched:
    """Returns VPS with a gradient and one curvature pair for each problem."""
    policy, state = init_state((problems,))._replace(has_gradient=jax.numpy.ones(problems, bool)), {}
    for name, (kernel, _) in layer_weights(vps).items():
        pair = np.ones((2, problems, kernel.shape[1]), np.float32)
        state[name] = policy._replace(memory=lbfgs.push(None, *pair))
    return vps.replace(state=state)


def decoding(placement: Placement, decoder: Any, rows: int, cache: int = 1024, temperature: float = 0) -> Any:
    """Launches what the scheduler does: it admits a few prompts, and then emits and advances for each token."""
    whole = for_decoding(assemble(placement, decoder))
    network, slots = for_rows(whole, np.zeros(rows, int)), steps.empty_slots(whole.ends, rows, cache)
    count = min(rows, 4)
    prompts, each = np.zeros((count, 128), np.int32), np.zeros(count, np.int32)
    new = steps.NewPrompts(prompts, prompts, prompts, each, each, np.zeros((count, 2), np.uint32))
    slots = steps.admit(for_rows(whole, each), slots, new)
    return _tokens(network, slots, temperature), whole


def next_tokens(placement: Placement, decoder: Any, rows: int) -> Any:
    """Runs the decoding loop alone."""
    network = assemble(placement, decoder)
    return _tokens(network, steps.empty_slots(network.ends, rows, 1024), 0)


def _tokens(network: Any, slots: steps.Slots, temperature: float) -> steps.Slots:
    rules = steps.TokenRules(Sampling(temperature=temperature), (0,), network.ends.arch.vocab_size)
    stepper = steps.Stepper(network)
    for _ in range(2):
        slots = stepper.advance(stepper.emit(slots, rules))
    return slots


def rows_of(placement: Placement, rows: int, prompt: int, tail: int) -> PackedBatch:
    """Returns a batch with one request a row: a prompt, and four choices that fill the tail."""
    request = Request([1] * prompt, [[2] * (tail // 4 + 1)] * 4)
    return pack(placement, [request] * rows, BatchShape(rows, prompt + tail, tail, 1, 4))


def packed(placement: Placement, count: int) -> PackedBatch:
    """Returns a batch as `vps eval arc` plans it, of requests about as long as ARC's."""
    lengths = np.random.default_rng(0).integers((14, 1), (50, 10), (count, 2))
    requests = [Request([1] * prompt, [[2] * choice] * 4) for prompt, choice in lengths]
    indices, shape = plan_packed(placement, requests, None)[0]
    return pack(placement, [requests[i] for i in indices], shape)


def scoring(placement: Placement, decoder: Any, batch: Callable[[Placement], PackedBatch]) -> Any:
    """Scores a batch."""
    return score_batch(assemble(placement, decoder), batch(placement))


def gradient(placement: Placement, decoder: Any, batch: Callable[[Placement], PackedBatch]) -> Any:
    """Takes refinement's gradient on a batch."""
    return surrogate_signals(placement, decoder, batch(placement))


def sweep(placement: Placement, decoder: Any, batch: Callable[[Placement], PackedBatch]) -> Any:
    """Scores a batch under four configs side by side."""
    network = assemble_points(placement, decoder, [VPSConfig(tau=tau) for tau in (0.2, 0.4, 0.8, 1.6)])
    rows = batch(placement)
    ids = np.stack([rows.inputs.ids] * 4)
    return over_points(lambda network, ids: score_batch(network, rows.with_ids(ids)), network, ids)


class UsersMLP(nn.Module):
    """An MLP as a user would write it, which knows nothing of the device."""

    width: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        gate, up = (nn.Dense(self.width, False, name=name)(x) for name in ("gate_proj", "up_proj"))
        return nn.Dense(x.shape[-1], False, name="down_proj")(nn.silu(gate) * up)


def users_decoding(placement: Placement, decoder: Any, rows: int) -> Any:
    """Runs a step of a user's own decoding loop, which says nothing of its tokens."""
    arch = placement.architecture
    mlp = UsersMLP(arch.intermediate_size)

    @jax.jit
    def block(layers: Any, x: jax.Array) -> Any:
        return layers(x)

    x = jax.numpy.zeros((rows, 1, arch.hidden_size), placement.dtype)
    if isinstance(decoder, Patched):
        return block(part(decoder, mlp, "layers_0/mlp"), x)
    return block(jax.tree_util.Partial(mlp.apply, {"params": decoder["params"]["layers_0"]["mlp"]}), x)


class Case(NamedTuple):
    """A row of the table.

    Attributes:
        work: the step.
        config: its VPS.
        baseline: whether the step also exists without VPS.
        chips: how many it runs on.
        pallas: whether it uses the fused kernel.
    """

    work: Work
    config: VPSConfig = VPSConfig()
    baseline: bool = True
    chips: int = 1
    pallas: bool = False


def cases(rows: int) -> dict[str, Case]:
    """Returns the rows of the table by name, for batches of about `rows` rows. At the full sizes that is 32."""
    cloze = partial(rows_of, rows=rows, prompt=96, tail=32)
    few = partial(rows_of, rows=rows // 4, prompt=96, tail=32)
    decode = partial(next_tokens, rows=2 * rows)
    return {
        "decode-1": Case(partial(next_tokens, rows=1)),
        "decode": Case(decode),
        "decode-sc": Case(decode, VPSConfig(builder="sc")),
        "decode-pallas": Case(decode, pallas=True),
        "own-mlp": Case(partial(users_decoding, rows=2 * rows)),
        "prompt": Case(partial(scoring, batch=partial(rows_of, rows=rows, prompt=128, tail=0))),
        "cloze": Case(partial(scoring, batch=cloze)),
        "cloze-sc": Case(partial(scoring, batch=cloze), VPSConfig(builder="sc")),
        "cloze-pallas": Case(partial(scoring, batch=cloze), pallas=True),
        "arc": Case(partial(scoring, batch=partial(packed, count=rows * rows // 2))),
        "gsm8k": Case(partial(decoding, rows=2 * rows)),
        "gsm8k-prompt": Case(partial(decoding, rows=2 * rows), VPSConfig(stats="prompt")),
        "gradient": Case(partial(gradient, batch=few), baseline=False),
        "sweep": Case(partial(sweep, batch=few), baseline=False),
        "mesh": Case(decode, chips=4),
    }
