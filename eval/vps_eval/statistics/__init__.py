"""Turns a run's records into paired tests, warnings and a verdict.

These are the margins by which the verdict tells a change from rounding:

- Two arms are equal if their scores differ by at most 0.0005 nats, or one part in 100,000.
- A mean change has p = 1 up to 0.00001 nats per token in a loss, or 0.0001 nats in a gold log-probability.
- A GPU's or TPU's compiler may round two equal models differently in bfloat16. So there a mean change of up to 0.2%
  of the log-probability has p = 1, and single scores count as equal within 0.8% or 0.03 nats. These sizes come from
  a differently compiled DistilGPT2 on a CPU, not from an accelerator.
- Choices tie if their scores agree to one part in a million. An item whose choices all have the same
  log-probability also counts as a tie, since length alone decides it.

The verdict names another metric that moved measurably, unless it is a gain that rests on ties. For arms other than
the one that it leads with, it names only moves that the primary metric does not show.
"""

from typing import Any

Summary = dict[str, Any]  # the contents of summary.json, whose keys docs/statistics.md lists
