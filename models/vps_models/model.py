"""The public face of a loaded model. The work is done by its `Variant`, which cannot be mutated."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util
from jax.sharding import Mesh
from jaxtyping import Array

from vps_jax import Patched, VPSConfig, VPSError
from vps_models.changes.adapters import adapter_change
from vps_models.changes.arrays import digest_of, same_arrays
from vps_models.changes.change import Change, ParameterChange
from vps_models.changes.controls import control_of
from vps_models.changes.edits import edit_change
from vps_models.changes.hooks import hook_change
from vps_models.changes.positions import At
from vps_models.changes.scales import scale_change, total_scales
from vps_models.changes.variant import Variant
from vps_models.checkpoint import Checkpoint, Tokenizer
from vps_models.checkpoint.adapter import ADAPTER_CONFIG
from vps_models.checkpoint.adapter_base import open_with_adapter
from vps_models.checkpoint.architecture import Architecture
from vps_models.checkpoint.sources import open_adapter
from vps_models.decoder.modules import Decoder
from vps_models.decoder.placement import Placement
from vps_models.engine import Engine, RefinementLoop
from vps_models.interface import Prompt
from vps_models.patches import is_as_returned, patch_with_source, source_variant
from vps_models.runtime.devices import choose_devices


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LanguageModel:
    """A language model, as `load_model` returns it. Its weights are read when they are first needed.

    `hooked`, `edited`, `scaled` and `adapted` return a new model that shares the remaining weights, and leave this
    one as it is. Changes compose in the order made.

    Examples:
        >>> from vps_models import load_model
        >>> model = load_model("openai-community/gpt2")
        >>> changed = model.hooked({"layers_1": lambda x, y: x}).scaled({"layers_0/mlp/up_proj": 1.1})
        >>> changed.changes, model.changes
        ((hook on layers_1, scale on layers_0/mlp/up_proj), ())
    """

    _initial: Variant  # the model before anything is assigned into `variables`

    @property
    def checkpoint(self) -> Checkpoint:
        """Where the weights and the tokenizer come from."""
        return self._initial.checkpoint

    @property
    def architecture(self) -> Architecture:
        """The decoder's shapes and arithmetic."""
        return self._initial.architecture

    @property
    def tokenizer(self) -> Tokenizer:
        """The checkpoint's tokenizer, with its chat template."""
        return self._initial.tokenizer

    @property
    def placement(self) -> Placement:
        """The devices that the model runs on."""
        return self._initial.placement

    @property
    def dtype(self) -> str:
        """The dtype of the weights and activations, `float32` or `bfloat16`."""
        return self.placement.dtype

    @property
    def mesh(self) -> Mesh | None:
        """The devices over which the model is spread, or None if it runs on one."""
        return self.placement.mesh

    @property
    def accelerator(self) -> bool:
        """Whether the model runs on a GPU or a TPU."""
        return self.placement.accelerator

    @property
    def module(self) -> Decoder:
        """The Linen model: `module.apply(variables, ids)` gives logits."""
        return self._initial.module

    @cached_property
    def variables(self) -> dict[str, Any]:
        """The weights, on their devices. Assigning into this edits the model, but none made from it earlier."""
        self._initial.keep_loaded()
        return self._initial.variables()

    @property
    def changes(self) -> tuple[Change, ...]:
        """What was done to the checkpoint, in order. `str` describes each in a few words."""
        return self._current.changes

    @property
    def fingerprint(self) -> str | None:
        """A hash of the checkpoint and every change, or None if a hook calls back into Python."""
        return self._current.fingerprint

    @property
    def scales(self) -> dict[str, float]:
        """The product of the factors that `scaled` has put on each layer."""
        return total_scales(self._initial.changes)

    def scaled(self, scales: Mapping[str, float | Array]) -> "LanguageModel":
        """Multiplies the outputs of some layers, apart from their biases.

        Args:
            scales: a number for each layer, as in `{"layers_0/mlp/up_proj": 1.1}`. It may be traced.

        Returns:
            The scaled model.
        """
        return self._changed(scale_change(self.architecture, self.dtype, scales))

    def edited(self, weights: Mapping[str, Any]) -> "LanguageModel":
        """Replaces some weights, with a warning if rounding to the model's dtype takes away much of the edit.

        Where the embedding is tied to the output layer, editing it changes both.

        Args:
            weights: an array for each path in `variables["params"]`, such as `layers_5/mlp/up_proj/kernel`.

        Returns:
            The edited model.
        """
        return self._changed(edit_change(self._current, weights, "edits"))

    def adapted(
        self, source: str | Path, *, revision: str | None = None, check_base: bool = True
    ) -> "LanguageModel":
        """Adds a LoRA adapter that PEFT saved to the weights.

        Its tensors are read and checked now. They are merged into the kernels when the model runs, with a warning if
        rounding to the model's dtype takes away much of them.

        Each adapted kernel gains `lora_alpha / r × B A`. These fields of `adapter_config.json` are honoured: `r`,
        `lora_alpha`, `use_rslora`, `rank_pattern`, `alpha_pattern`, `target_modules`, `exclude_modules` and
        `layers_to_transform`. `init_lora_weights` may be true, false, `gaussian`, `eva`, `orthogonal`, `mica` or
        `nora`. PiSSA, OLoRA and the others alter the base's weights, and are refused until PEFT has converted the
        adapter to plain LoRA. `lora_dropout`, `fan_in_fan_out`, `layers_pattern` and PEFT's bookkeeping are
        ignored. Every other field, known or not, is refused unless it is off: null, false, `[]`, or for `bias`
        "none".

        The layers and their shapes must fit, and the model must be the base in `base_model_name_or_path`. If that
        is a folder on this disk, its first and last adapted kernels must equal the model's, to within bfloat16's
        rounding. If both are on the hub, their names must be the same, whoever owns them. Otherwise another name
        only gets a warning, since a folder can be called anything.

        Only the merge that ran last stays in memory, so many adapters as arms need room for one copy of the adapted
        kernels. A `patch` or the `variables` of an adapted model keep its copy for as long as you hold them.

        Args:
            source: the adapter's folder or hub id.
            revision: a branch, tag or commit on the hub.
            check_base: whether to refuse a model of the right shapes that is not the base which the adapter names.

        Returns:
            The adapted model.
        """
        change = adapter_change(self.checkpoint, open_adapter(source, revision), check_base)
        return LanguageModel(self._current.changed(change))

    def hooked(self, hooks: Mapping[str, Callable[[Array, Array], Array]], at: At = "all") -> "LanguageModel":
        """Passes the outputs of some blocks or layers through functions, token by token.

        A hook is a pure JAX function. It gets one token's input and output, in float32 and after any VPS, and
        returns the new output. It is traced now, with the values that its variables have now. Arrays bound to it
        with `jax.tree_util.Partial` may be traced, and a new value compiles nothing.

        Going from one position or slice to another compiles nothing. A position that lies outside a prompt acts on
        none of that prompt's tokens, but if it is not negative it may fall in the answer, and acts there. A text
        given to `activations`, `module` or a patch is all prompt. On a CPU, a hook that changes nothing gives
        exactly the baseline's scores in both dtypes, except that one on `logits` may move their last float32 digit.

        Args:
            hooks: a function for each name: a block such as `layers_6` or `layers_-1`, a part such as
                `layers_6/mlp`, a layer such as `layers_6/mlp/up_proj`, a block's heads such as
                `layers_6/self_attn/heads`, or `embed_tokens`, `norm` or `logits`.
            at: the tokens on which they act: `"all"`, `"prompt"`, `"answer"`, a position or a slice. A position
                counts from the first token, or if negative from the prompt's end. An open slice runs on through the
                answer, so `slice(-1, None)` acts wherever a token of the answer is predicted.

        Returns:
            The hooked model.

        Examples:
            >>> from vps_models import load_model
            >>> model = load_model("openai-community/gpt2")
            >>> model.hooked({"layers_0/self_attn/heads": lambda x, y: y.at[1].set(0)}, at=-1).changes
            (hook on layers_0/self_attn/heads at -1,)
        """
        return self._changed(hook_change(self.architecture, hooks, at))

    def activations(self, texts: Sequence[Prompt], names: Sequence[str]) -> dict[str, list[np.ndarray]]:
        """Returns the outputs of some blocks or layers, after any hook or scale.

        Args:
            texts: prompts, each of which is a text, token ids or chat messages. To a hook, each is all prompt.
            names: any that `hooked` takes.

        Returns:
            For each name, a `[tokens, features]` array for each prompt. That of the heads is
            `[tokens, heads, head_dim]`.

        Examples:
            >>> from vps_models import load_model
            >>> model = load_model("openai-community/gpt2")
            >>> (outputs,) = model.activations([[5, 6, 7]], ["layers_1"])["layers_1"]
            >>> outputs.shape == (3, model.architecture.hidden_size)
            True
        """
        return Engine(self._current).activations(texts, names)

    def control(self, kind: str, baseline: "LanguageModel", seed: int = 0) -> "LanguageModel | None":
        """Replaces the changes made since `baseline` by a control of the same size.

        Args:
            kind: `reversed` applies the opposite of the difference that they make to each output or weight.
                `random` applies that difference with its features permuted.
            baseline: the model that this one was made from.
            seed: fixes the permutation.

        Returns:
            The control, or None if this model is not `baseline` with further changes.
        """
        control = control_of(self._current, kind, baseline._current, seed)
        return None if control is None else LanguageModel(control)

    def patch(self, config: VPSConfig | None = None) -> Patched:
        """Puts VPS on the model.

        Args:
            config: the hyperparameters, by default the paper's.

        Returns:
            The patched decoder, to pass to `score` or `generate`, or to use as an arm. It can also be called on
            token ids, but later tokens then change earlier logits unless `stats` is `token`.
        """
        self._initial.keep_loaded()
        return patch_with_source(self._current, config or VPSConfig())

    def _changed(self, change: ParameterChange) -> "LanguageModel":
        return LanguageModel(self._current.changed(change)) if change.weights or change.steps else self

    @property
    def _current(self) -> Variant:
        """The initial variant, with whatever was assigned into `variables` as one more edit."""
        assigned = self._assigned_weights()
        if not assigned:
            return self._initial
        # A NumPy array is known by its contents, since it may have been mutated since it was assigned.
        key = {p: digest_of("", [w]) if isinstance(w, np.ndarray) else id(w) for p, w in assigned.items()}
        latest = self._latest_edit
        if latest.get("key") != key:
            edited = self._initial.changed(edit_change(self._initial, assigned, "model.variables"))
            # The weights are held too, so that no other array can take their ids.
            latest.update(key=key, variant=edited, weights=assigned)
        return latest["variant"]

    @cached_property
    def _latest_edit(self) -> dict[str, Any]:
        """Where `_current` remembers its last result, which is costly to make and to hash."""
        return {}

    def _assigned_weights(self) -> dict[str, Any]:
        if "variables" not in vars(self):  # nobody has asked for them, so the weights may not even be loaded
            return {}
        now = traverse_util.flatten_dict(self.variables.get("params", {}), sep="/")
        initial = self._initial.params
        replaced = (path for path in initial | now if now.get(path) is not initial.get(path))
        return {path: now.get(path) for path in replaced if not same_arrays(now.get(path), initial.get(path))}


def load_model(
    source: str | Path, *, revision: str | None = None, dtype: str | None = None, mesh: str | None = None
) -> LanguageModel:
    """Opens a checkpoint and checks it. The weights are read later, so that mistakes show up early.

    A folder that holds both whole weights and an adapter opens as the whole weights alone, with a warning.

    Args:
        source: a hub id, a Hugging Face folder, a GGUF file or `"demo"`. For a LoRA adapter's folder or hub id,
            the model is the base that its config names, with the adapter.
        revision: a branch, tag or commit on the hub.
        dtype: `float32` or `bfloat16`. The default is bfloat16 on accelerators and float32 on a CPU.
        mesh: how to use this host's devices, such as `data=2,model=4`. The default is the first alone.

    Returns:
        The model.

    Examples:
        >>> from vps_models import load_model
        >>> model = load_model("openai-community/gpt2", dtype="bfloat16")
        >>> model.dtype, model.changes
        ('bfloat16', ())
    """
    devices = choose_devices(dtype, mesh)  # first, since opening a checkpoint may mean a download
    checkpoint, adapter = open_with_adapter(source, revision)
    variant = Variant(checkpoint, devices.place(checkpoint.architecture))
    if adapter is not None:
        variant = variant.changed(adapter_change(checkpoint, adapter, check_base=False))
    return LanguageModel(variant)


def is_adapter_folder(value: Any) -> bool:
    """Returns whether a value is the path of a folder that holds an adapter's config."""
    return isinstance(value, str | os.PathLike) and os.path.isfile(
        os.path.expanduser(Path(value, ADAPTER_CONFIG))
    )


def check_adapter(source: str | Path) -> None:
    """Refuses an adapter that no model could take. It needs no model, and reads no tensors."""
    open_adapter(source)


def variant_of(model: LanguageModel) -> Variant:
    """Returns a model as it is now, which later assignments into `model.variables` do not reach."""
    return model._current


def snapshot(model: LanguageModel) -> LanguageModel:
    """Returns a copy of a model. Assigning into the variables of either leaves the other as it is."""
    return LanguageModel(variant_of(model))


def source_of(patched: Patched) -> LanguageModel:
    """Returns the model whose `patch` this is, and refuses a patch that has been given more than another config."""
    source = source_variant(patched)
    if source is None or not is_as_returned(patched, source):
        raise VPSError(
            "this patch has a state, tokens or weights of its own, or is not of a loaded model; "
            "give model.patch(config) as it is returned"
        )
    return LanguageModel(source)


def engine_of(
    model: LanguageModel,
    config: VPSConfig | None = None,
    loop: RefinementLoop | None = None,
    baseline: LanguageModel | None = None,
) -> Engine:
    """Returns a model as the `Model` that experiments run. It reads no weights.

    Args:
        model: the model, with any hooks, edits and scales.
        config: adds VPS as its last change.
        loop: refines its answers, which needs VPS.
        baseline: the model that it is compared with.
    """
    return Engine(
        variant_of(model).with_vps(config), loop, None if baseline is None else variant_of(baseline)
    )
