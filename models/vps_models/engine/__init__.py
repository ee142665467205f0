"""A loaded model, with VPS or without, as the `Model` of `vps_models.interface`."""

from vps_models.checkpoint import Tokenizer
from vps_models.engine.engine import Engine, unpatched
from vps_models.engine.plans import Loop, Scoring, Sweepable
from vps_models.model import frozen
from vps_models.scoring.requests import Request
from vps_models.scoring.tunable import Tunable

__all__ = ["Engine", "Loop", "Request", "Scoring", "Sweepable", "Tokenizer", "Tunable", "frozen", "unpatched"]
