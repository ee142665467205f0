"""Remembers which items chose or fitted a model that a result has handed out, in case it comes back as an arm."""

from weakref import WeakKeyDictionary

from vps_eval.arms.loaded import ModelArm
from vps_jax import Patched
from vps_models import LanguageModel
from vps_models.model import source_of, variant_of

# By the model itself, and by its variant, which is in the lineage of every model that is made from it.
_SEEN: WeakKeyDictionary[object, frozenset[str]] = WeakKeyDictionary()


def remembered_model(arm: ModelArm) -> LanguageModel | Patched:
    """Returns the arm's changed model, of which `seen_by` then knows the items that the arm has seen."""
    model = arm.changed_model()
    for key in [model, *_own_variants(model, arm.base)[-1:]]:
        _SEEN[key] = _SEEN.get(key, frozenset()) | arm.seen_hashes
    return model


def seen_by(model: LanguageModel | Patched, baseline: LanguageModel | None) -> frozenset[str]:
    """Returns the hashes of the items that chose or fitted a model, or a change that it has and the baseline lacks."""
    return frozenset().union(*(_SEEN.get(key, ()) for key in [model, *_own_variants(model, baseline)]))


def _own_variants(model: LanguageModel | Patched, baseline: LanguageModel | None) -> list[object]:
    shared = variant_of(baseline).lineage if baseline else []
    source = source_of(model) if isinstance(model, Patched) else model
    return [variant for variant in variant_of(source).lineage if variant not in shared]
