"""All that `vps_eval` uses of this package beyond its public names. It may change."""

from vps_models.checkpoint import Tokenizer
from vps_models.decoder.checks import device_checks
from vps_models.decoder.sharding import mesh_sizes
from vps_models.generation.replies import (
    Completion,
    Decoding,
    encode_prompt,
    make_decoding,
    make_jobs,
    stream,
)
from vps_models.generation.scheduler import Job
from vps_models.inspection import inspect_prompt
from vps_models.model import layer_names
from vps_models.refinement import ChoiceProblems, TextProblems, choice_groups, text_batch_size
from vps_models.runtime.memory import check_weights_fit, fits_in_memory
from vps_models.runtime.network import Network, assemble
from vps_models.runtime.process import tune_process
from vps_models.runtime.programs import make_room_to_compile
from vps_models.runtime.shapes import check_fits
from vps_models.saving import check_destination, save_model
from vps_models.scoring.planning import Group, plan_by_length
from vps_models.scoring.requests import Request, check_request, make_request
from vps_models.scoring.scorer import Scorer, logprobs_to_differentiate, score_requests
from vps_models.scoring.tunable import Tunable
from vps_models.sweeps import points_for_generation, points_for_scoring, stacked_networks
from vps_models.timing import random_model, time_steps

__all__ = [
    "ChoiceProblems",
    "Completion",
    "Decoding",
    "Group",
    "Job",
    "Network",
    "Request",
    "Scorer",
    "TextProblems",
    "Tokenizer",
    "Tunable",
    "assemble",
    "check_destination",
    "check_fits",
    "check_request",
    "check_weights_fit",
    "choice_groups",
    "device_checks",
    "encode_prompt",
    "fits_in_memory",
    "inspect_prompt",
    "layer_names",
    "logprobs_to_differentiate",
    "make_decoding",
    "make_jobs",
    "make_request",
    "make_room_to_compile",
    "mesh_sizes",
    "plan_by_length",
    "points_for_generation",
    "points_for_scoring",
    "random_model",
    "save_model",
    "score_requests",
    "stacked_networks",
    "stream",
    "text_batch_size",
    "time_steps",
    "tune_process",
]
