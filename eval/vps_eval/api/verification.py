"""`verify`: replies judged against gold answers, with no model."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from vps_eval.api.keywords import with_options
from vps_eval.api.result import settings_of
from vps_eval.data import read_pairs
from vps_eval.settings.checks import repeated
from vps_jax import VPSError
from vps_jax.verify import Verdict, Verifier


@with_options
def verify(
    prediction: str | None = None,
    gold: str | None = None,
    *,
    sample: Sequence[str] | None = None,
    data: str | Path | None = None,
    encoding: str | None = None,
    config: str | Path | None = None,
    set: Mapping[str, Any] | Sequence[str] | None = None,
) -> list[Verdict]:
    """A verdict on `prediction`, or one for each pair in the file `data`.

    `sample` holds other replies, for self-consistency. `config` and `set` give the verifier's weights.
    """
    if data and prediction is None and gold is None and not sample:
        found = read_pairs(Path(data), encoding)
        pairs = [(pair.prediction, pair.gold, f"{data}, {pair.place}") for pair in found]
    elif not data and prediction is not None and gold is not None:
        pairs = [(str(prediction), str(gold), "--gold")]
    else:
        raise VPSError("give --prediction and --gold, or else --data FILE")
    verifier = Verifier()
    if config is not None or set:  # settings load JAX, which takes a second
        settings = settings_of(config, set)
        verifier = settings.refinement.verifier()
        for key in sorted(key for key in settings.chosen if not key.endswith("_weight")):
            warnings.warn(f"{key} has no effect: verify reads only the verifier's weights", stacklevel=2)
    verdicts = []
    for reply, answer, place in pairs:
        try:
            verdicts.append(verifier(reply, answer, repeated(sample)))
        except VPSError as error:
            raise VPSError(f"{place}: {error}") from None
    return verdicts
