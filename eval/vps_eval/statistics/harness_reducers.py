"""Gives a metric of lm-evaluation-harness its kind, in a run and in a sample log alike.

A task may redefine a familiar name, so the reducer decides. Reducers go by their names in `lm_eval.api.metrics`.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

from vps_eval.runs.infinity import encode_infinity
from vps_eval.runs.run_format import Record
from vps_eval.statistics.kinds import Corpus, Mean, Metric, Ratio, Share
from vps_eval.statistics.kinds.corpus import HARNESS_REDUCERS

_MEANS = ("mean", "nanmean")
_RATIOS = ("perplexity", "weighted_perplexity", "bits_per_byte")
KNOWN_REDUCERS = (*_MEANS, *_RATIOS, *HARNESS_REDUCERS, "bypass_agg")
_COUNTED = {"perplexity": "document", "word_perplexity": "word", "byte_perplexity": "byte"}


def metric_for_reducer(name: str, reducer: str, better: int, values: Sequence[Any]) -> Metric | None:
    """Returns the metric that a reducer makes of these values.

    Args:
        name: The key of the values in a record: the harness's name for the metric, and any filter after a comma.
        reducer: The reducer's name.
        better: 1 if a higher value is better, and -1 if a lower one is.
        values: The value of each document, in all the arms. Those that are None or NaN are ignored.

    Returns:
        None if the reducer is none of the harness's, gives no figure, or cannot take such values.
    """
    field = name.partition(",")[0]
    meaning = f"the harness's {field}"
    values = [value for value in values if _is_defined(value)]
    are_numbers = all(map(is_number, values))
    are_pairs = all(isinstance(value, list) and len(value) == 2 for value in values)
    are_sums = are_pairs and all(is_number(part) for value in values for part in value)
    if reducer in _MEANS and are_numbers:
        if all(value in (0, 1) for value in values):
            return Share(name, name, better=better, meaning=f"{meaning}, in percent")
        return Mean(name, name, better=better, meaning=meaning)
    if reducer in _RATIOS and (are_numbers if reducer == "perplexity" else are_sums):
        in_bits = reducer == "bits_per_byte"
        return Ratio(
            name,
            f"{name}_logprob",
            count=f"{name}_count",
            factor=-1 / math.log(2) if in_bits else -1.0,
            exponential=None if in_bits else name,
            unit="bits per byte" if in_bits else f"nats per {_COUNTED.get(field, 'unit')}",
            meaning=meaning,
        )
    if reducer in HARNESS_REDUCERS and (are_numbers if reducer == "median" else are_pairs):
        return Corpus(name, name, better=better, meaning=meaning, aggregation=reducer)
    return None


def record_entries(name: str, reducer: str | None, value: Any) -> Record:
    """Returns a document's value under its name, and beside it the sum and the count that a `Ratio` reads.

    A value that has a NaN or +∞ becomes None.
    """
    if not _is_defined(value):
        return {name: None}
    if reducer not in _RATIOS:
        return {name: value}
    logprob, count = value if isinstance(value, list) else (value, 1)
    return {name: value, f"{name}_logprob": logprob, f"{name}_count": count}


def is_number(value: Any) -> bool:
    """Returns whether a value is a number or a bool."""
    return isinstance(value, int | float)


def _is_defined(value: Any) -> bool:
    try:
        json.dumps(encode_infinity(value), allow_nan=False)
    except ValueError:
        return False
    return value is not None
