"""Opens a hub id, a Hugging Face folder, a GGUF file or the demo model, with NumPy alone.

The config, the tokenizer and every tensor's type and shape are checked before any weights load. The config's
`model_type` is `qwen2`, `qwen3`, `llama`, `gpt2`, `mistral`, `gemma2` or `gemma3_text`, and it has no
`quantization_config`. A GGUF file may have any quantisation that the `gguf` package knows.

Scaling of the rotary position encoding is read as transformers 4 or 5 writes it. YaRN extends the context to
`factor` times the original length. If a model's config sets `attention_factor`, use its folder: as in llama.cpp, a
GGUF's `attn_factor` is applied and its `yarn_attn_factor` is not.

A sliding window works at any length, but the cache keeps every token, so it saves no memory. In a GGUF file it
limits the context to the window's length.

Added tokens that are not special, such as Qwen's `<tool_call>`, stay single tokens in any text. A reply's text
leaves out special tokens, apart from `<think>` and `</think>`, but one can still be a stop string. For a GGUF file,
generation also stops on well-known end tokens such as `<|im_end|>`.
"""

from vps_models.checkpoint.sources import open_checkpoint
from vps_models.checkpoint.tokenizer import Tokenizer
from vps_models.checkpoint.weights import Checkpoint

__all__ = ["Checkpoint", "Tokenizer", "open_checkpoint"]
