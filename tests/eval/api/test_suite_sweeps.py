"""A sweep of several tasks, whose points add a known bias to the logits, so that the winner is known too."""

import jax.numpy as jnp
import pytest
from jax.tree_util import Partial

import vps_eval
from vps_eval.tasks.arc import ARC
from vps_eval.tasks.group import TaskGroup
from vps_jax import VPSConfig, VPSError

pytestmark = pytest.mark.slow

HOW = {"style": "raw", "batch_size": 8}
CHOICES = [" water", " light"]
GRID = {"word": ["water", "light"]}


def task(name):
    return type("Named", (ARC,), {"name": name})()


def rows(name, count, gold):
    return [{"question": f"{name} {i:02}", "choices": CHOICES, "answer": gold} for i in range(count)]


# Water is right on most items, and light on most tasks.
DATA = {"large": rows("a", 48, "A"), "small": rows("b", 8, "B"), "little": rows("c", 8, "B")}
TASKS = list(map(task, DATA))


def add(bias, x, y):
    return y + bias


def favour(model, word):
    other = "light" if word == "water" else "water"
    disliked = set(model.tokenizer.encode(f" {other}")) - set(model.tokenizer.encode(f" {word}"))
    bias = jnp.zeros(model.architecture.vocab_size).at[jnp.array(sorted(disliked))].set(-200.0)
    return model.hooked({"logits": Partial(add, bias * (jnp.nan if word == "nan" else 1))})


def sweep(model, tasks=TASKS, grid=GRID, **options):
    return vps_eval.sweep(tasks, model, grid, change=favour, **{"data": DATA} | HOW | options)


@pytest.fixture(scope="module")
def swept(tiny, tmp_path_factory):
    return sweep(tiny, grid={"word": ["nan", "water", "light"]}, out=tmp_path_factory.mktemp("suite"))


def test_the_mean_chooses_one_winner_which_alone_is_tested_on_every_task(swept):
    assert swept.params == vps_eval.load_run(swept.path).params == {"word": "light"}
    table = {(row["task"], row["arm"]): row for row in swept.table().to_pylist()}
    assert table["mean", "word=water"]["accuracy"] == pytest.approx(1 / 3)
    assert table["mean", "word=light"]["held_out_accuracy"] == pytest.approx(2 / 3)
    assert table["large", "word=light"]["best"] and table["large", "word=light"]["held_out_accuracy"] == 0
    assert table["large", "word=water"]["held_out_accuracy"] is None
    assert swept.summary["mean"]["items"] == swept.summary["sweep"]["selection"]["items"] == 32
    assert "by the mean accuracy over large, small and little" in " ".join(repr(swept).split())


def test_a_group_chooses_as_it_is_weighted(tiny):
    for weight_by_size, word in [(True, "water"), (False, "light")]:
        result = sweep(tiny, TaskGroup("all", tuple(TASKS), weight_by_size))
        assert result.params == {"word": word} and result.table()["best"].null_count == 0


def test_the_result_leaves_out_what_chose_it_in_every_task(tiny, swept):
    model = swept.model
    for arm, options in [(swept, {}), (swept.path, {"change": favour}), (model, {})]:
        tested = vps_eval.evaluate(TASKS, tiny, {"arm": arm}, data=DATA, **HOW, **options).summary["tasks"]
        assert [len(each["left_out"]) for each in tested.values()] == [24, 4, 4]
    further = model.hooked({"logits": Partial(add, jnp.zeros(1))})
    arms = {"further": further, "own": favour(tiny, "light")}
    tested = vps_eval.evaluate(TASKS[1], tiny, arms, data=DATA["small"], **HOW).summary["arms"]
    assert (tested["further"]["n"], tested["own"]["n"]) == (4, 8)


def test_no_task_tests_on_a_question_that_chose_in_another(tiny):
    chosen = {"small": DATA["small"][:4], "little": DATA["little"][:4]}
    held_out = {"small": DATA["small"][4:], "little": DATA["little"][4:] + chosen["small"][:2]}
    tested = sweep(tiny, TASKS[1:], data=chosen, report_data=held_out).summary["tasks"]["little"]
    assert (tested["items"], len(tested["left_out"])) == (4, 2)


def test_it_resumes_reports_and_loses_nothing_to_another_grid(tiny, swept, tmp_path):
    again = sweep(tiny, grid={"word": ["nan", "water", "light"]}, out=swept.path)
    assert again.table() == swept.table()
    with pytest.raises(VPSError, match="holds another run"):
        sweep(tiny, out=swept.path)
    for ending in ("html", "tex", "md", "csv"):
        assert "word=water" in vps_eval.report(swept.path, tmp_path / f"report.{ending}").read_text()
    assert vps_eval.compare(swept, again).summary["outcome"] == "no_difference"


def test_the_patch_and_the_config_of_a_sweep_of_vps_remember_too(tiny):
    data = {name: DATA[name] for name in ("small", "little")}
    config = VPSConfig(targets=("up_proj",))
    result = vps_eval.sweep(TASKS[1:], tiny, {"gamma": [0.2, 0.8]}, config=config, data=data, **HOW)
    arms = {"result": result, "model": result.model, "config": result.config}
    arms |= {"patch": tiny.patch(result.config), "own": config.replace(adaptive_gamma=False, **result.params)}
    assert arms["own"] == result.config
    tested = vps_eval.evaluate(TASKS[1:], tiny, arms, data=data, **HOW).summary["mean"]["arms"]
    assert [tested[name]["n"] for name in arms] == [8, 8, 8, 8, 16]


def test_a_metric_that_no_mean_can_hold_is_refused_before_a_model_is_opened():
    with pytest.raises(VPSError, match="the metric custom of large is none"):
        sweep("no/model", metric=lambda row: row["logprobs"][0])
