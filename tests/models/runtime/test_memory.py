"""Batches that fit the device, and what the device has."""

import dataclasses
from types import SimpleNamespace

import pytest

from vps_jax import VPSError
from vps_models import LanguageModel
from vps_models.checkpoint.architecture import Architecture
from vps_models.decoder.backend import Backend
from vps_models.generation.scheduler import Job
from vps_models.refinement import choice_groups, text_batch_size
from vps_models.runtime import memory
from vps_models.runtime.capacity import host_bytes
from vps_models.scoring.requests import Request

ARCH = Architecture(151936, 2048, 11008, 36, 16, 2, 128, 32768, (1.0,) * 64)
CHECKPOINT = SimpleNamespace(architecture=ARCH)
REQUESTS, JOBS = [Request([1] * 90, [[2]] * 4)] * 240, [Job([1] * 120, 512, 0, 0)] * 100


def three_billion(gigabytes):
    return LanguageModel(CHECKPOINT, "bfloat16", None, Backend("tpu"), int(gigabytes * 1e9))


def test_default_batches_shrink_with_the_device():
    def sizes(model):
        refined = choice_groups(model, REQUESTS, "sequence", 3, None)
        assert sorted(i for group in refined for i in group.indices) == list(range(240))
        slots = memory.slots_that_fit(model, None, 2048)
        return (
            refined[0].shape.rows,
            text_batch_size(model, JOBS, 3, None),
            slots,
            memory.tokens_that_fit(model),
        )

    assert all(
        small < large
        for small, large in zip(sizes(three_billion(11.5)), sizes(three_billion(80)), strict=True)
    )


def test_slots_leave_room_for_the_problems_being_refined():
    networks = [SimpleNamespace(problems=count, points=None) for count in (0, 1, 16)]
    plain, one, many = (memory.slots_that_fit(three_billion(16), network, 752) for network in networks)
    assert plain > one > many


def test_what_cannot_fit_is_refused_with_the_setting_to_change():
    with pytest.raises(VPSError, match=r"refining 64 problems .* lower --batch-size to \d+$") as refusal:
        text_batch_size(three_billion(16), JOBS, 3, 64)
    advised = int(str(refusal.value).split()[-1])
    assert text_batch_size(three_billion(16), JOBS, 3, advised) == advised
    with pytest.raises(VPSError, match="lower --batch-size"):
        choice_groups(three_billion(16), REQUESTS, "sequence", 3, 200)
    with pytest.raises(VPSError, match=r"refining one problem .* --dtype bfloat16"):
        text_batch_size(dataclasses.replace(three_billion(16), dtype="float32"), JOBS, 3, None)


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "2000000"}, 2_000_000),
        ("0::/job/step", {"job/memory.max": "3000000\n", "job/step/memory.max": "max\n"}, 3_000_000),
        ("5:cpu:/a\n4:memory:/docker/1f", {"memory/memory.limit_in_bytes": "4000000"}, 4_000_000),
        ("4:memory:/", {"memory/memory.limit_in_bytes": "9223372036854771712"}, None),
        ("0::/", {"memory.max": "max"}, None),
    ],
)
def test_a_containers_limit_counts(tmp_path, groups, files, limit):
    machine = host_bytes(tmp_path)
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{n}": t for n, t in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert host_bytes(tmp_path) == (limit or machine)
