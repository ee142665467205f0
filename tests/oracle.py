"""transformers' own model, and VPS on it through forward hooks that call the NumPy reference."""

import copy
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModelForCausalLM

import reference


def load(path):
    """A folder or a GGUF file, in float32."""
    path = Path(path)
    source, options = (path.parent, {"gguf_file": path.name}) if path.is_file() else (path, {})
    return AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32, **options).eval()


def with_linear_layers(model):
    """The model, or for GPT-2 a copy whose layers `score` can apply VPS to."""
    if model.config.model_type != "gpt2":
        return model
    model = copy.deepcopy(model)
    for block in model.transformer.h:
        block.attn.c_attn = _Split(block.attn.c_attn, block.attn.head_dim)
        block.attn.c_proj, block.mlp.c_proj = _linear(block.attn.c_proj), _linear(block.mlp.c_proj)
        block.mlp.c_fc = _linear(block.mlp.c_fc)
    return model


def _linear(conv, columns=slice(None)):
    """Some outputs of one of GPT-2's layers, which keep their weights as (in, out)."""
    linear = torch.nn.Linear(1, 1)
    linear.weight.data, linear.bias.data = conv.weight.data[:, columns].T, conv.bias.data[columns]
    return linear


class _Split(torch.nn.Module):
    """GPT-2's c_attn as three layers, so that each can have a hook."""

    def __init__(self, conv, head_dim):
        super().__init__()
        self.head_dim, size = head_dim, len(conv.weight)
        self.q_proj, self.k_proj, self.v_proj = (
            _linear(conv, slice(n * size, (n + 1) * size)) for n in range(3)
        )

    def forward(self, x):
        return torch.cat([self.q_proj(x), self.k_proj(x), self.v_proj(x)], -1)


@torch.no_grad()
def logprobs(model, ids):
    """`[T, V]`, for the token after each of `ids`."""
    return model(torch.tensor([ids])).logits[0].double().log_softmax(-1).numpy()


def padding_ids(model, tokenizer):
    """Random weights can favour the rows that pad the embedding, which only transformers would choose."""
    return list(range(tokenizer.size, model.config.vocab_size)) or None


def greedy(model, prompt, count, tokenizer):
    ids = torch.tensor([prompt])
    found = model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        max_new_tokens=count,
        do_sample=False,
        repetition_penalty=1.0,
        eos_token_id=list(tokenizer.stop_ids),
        pad_token_id=0,
        suppress_tokens=padding_ids(model, tokenizer),
    )
    return found[0, len(prompt) :].tolist()


def score(model, request, vps=None):
    """Each continuation after its own copy of the prompt. `vps` is the reference's settings, or None."""
    prompt, continuations = request

    @cache  # choices of one token share their only pass
    def after(fed):
        return logprobs(model, [*prompt, *fed])[len(prompt) - 1 :]

    with ExitStack() as hooks:
        for name, module in model.named_modules():
            if vps is not None and name.endswith(("_proj", "c_fc")):
                hook = partial(_perturb, model, name, len(prompt), vps)
                hooks.enter_context(module.register_forward_hook(hook))
        return np.array([after(tuple(ids[:-1]))[range(len(ids)), ids].sum() for ids in continuations])


def _weights(linear):
    return linear.weight.detach().numpy(), None if linear.bias is None else linear.bias.detach().numpy()


def _perturb(model, name, prompt_length, settings, linear, inputs, output):
    (x,), (parent, _, own) = inputs[0].numpy(), name.rpartition(".")
    if own in ("q_proj", "k_proj"):
        attention = model.get_submodule(parent)
        pair = _weights(attention.q_proj), _weights(attention.k_proj)
        y = reference.coupled(*pair, x, prompt_length, settings, head_dim=attention.head_dim)[own == "k_proj"]
    else:
        y = reference.layer(*_weights(linear), x, prompt_length, settings)
    return torch.tensor(y[None], dtype=output.dtype)
