"""A loaded model as the `TokenModel` of `vps_models.interface`: it turns requests into plans."""

from vps_models.changes.variant import Variant
from vps_models.checkpoint import Tokenizer
from vps_models.engine.engine import Engine
from vps_models.engine.plans import ScoringPlan, SweepablePlan, in_parts
from vps_models.engine.refining import RefinementLoop
from vps_models.engine.sharing import shared_turns
from vps_models.scoring.request_cache import RequestCache
from vps_models.scoring.requests import PassageRequest, Request
from vps_models.scoring.tunable import Tunable

__all__ = [
    "Engine",
    "PassageRequest",
    "RefinementLoop",
    "Request",
    "RequestCache",
    "ScoringPlan",
    "SweepablePlan",
    "Tokenizer",
    "Tunable",
    "Variant",
    "in_parts",
    "shared_turns",
]
