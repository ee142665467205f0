"""Grades a model's reply against a gold answer, and gives the paper's composite verification loss (section 3.6).

A reply passes through the subpackages in this order. `notation` rewrites it in one plain notation, `replies`
finds its final answer, `passages` and `parsing` read that answer, and `comparison` compares it with what
`gold` has read. `verifier` turns the result into a verdict and its losses.

The rules are in the docstrings of those parts, as `help("vps_jax.verify.replies")` shows: `replies` says which
passage counts, `parsing` which forms are read and what may be dropped, `comparison` when two answers are equal, and
`limits` how much work one reply may take.

`__init__.pyi` lists the public names. They load on first use, since compiling the patterns would slow every command.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
