"""Answered examples before a multiple-choice question."""

import dataclasses
from string import ascii_uppercase

import pytest

import vps_eval
from cli_cases import copied, mark, refused, succeeded, task_for, write_arc, write_lines
from vps_eval.data import load_questions
from vps_jax import VPSConfig
from vps_models.scoring import scorer

pytestmark = pytest.mark.slow


@pytest.fixture
def files(tmp_path):
    return write_arc(tmp_path / "test.jsonl", 3), write_arc(tmp_path / "train.jsonl", 6, seed=1)


@pytest.mark.parametrize("style", ["cloze", "letter"])
def test_the_prompt_is_the_one_that_the_harness_builds(files, style):
    pytest.importorskip("lm_eval")
    from datasets import Dataset
    from lm_eval.api.task import ConfigurableTask

    asked, shots = (load_questions("arc", path) for path in files)
    splits = {
        name: Dataset.from_list([dataclasses.asdict(q) | {"gold": q.gold_index} for q in questions])
        for name, questions in (("test", asked), ("train", shots))
    }
    listed = "{% for c in choices %}{{'ABCDE'[loop.index0]}}. {{c}}\n{% endfor %}" * (style == "letter")
    theirs = ConfigurableTask(
        config={
            "task": "mine",
            "custom_dataset": lambda **_: splits,
            "output_type": "multiple_choice",
            "training_split": "train",
            "test_split": "test",
            "num_fewshot": 4,
            "fewshot_config": {"sampler": "first_n"},
            "doc_to_text": "Question: {{text}}\n" + listed + "Answer:",
            "doc_to_target": "gold",
            "doc_to_choice": lambda doc: (
                doc["choices"] if style == "cloze" else list(ascii_uppercase[: len(doc["choices"])])
            ),
        }
    )
    ours = task_for(None, "arc", asked, style=style, shots=4, shots_data=files[1])
    chat = {"apply_chat_template": True, "fewshot_as_multiturn": True, "chat_template": lambda m, **_: m}
    for question, doc in zip(asked, splits["test"], strict=True):
        assert ours.prompt(question) == theirs.fewshot_context(doc, 4)
        assert ours.messages(question) == theirs.fewshot_context(doc, 4, **chat)


def test_no_example_is_an_evaluated_item(tiny, files):
    pool = load_questions("arc", files[1])
    assert task_for(tiny, "arc", pool[:3], shots=2, shots_data=files[1]).shots == tuple(pool[3:5])


def test_no_example_gives_an_item_away_among_other_wrong_choices(tiny, tmp_path):
    def line(choices, answer):
        return {"question": "Which is wet?", "choices": choices, "answer": answer}

    asked = load_questions("arc", write_lines(tmp_path / "a.jsonl", [line(["water", "sand"], "A")]))
    pool = write_lines(tmp_path / "b.jsonl", [line(["ash", "Water"], "B"), line(["rain", "sand"], "A")])
    (shot,) = task_for(tiny, "arc", asked, shots=1, shots_data=pool).shots
    assert shot.choices == ("rain", "sand")


def test_the_examples_run_once_for_the_baseline_and_for_token_statistics(tiny, files, monkeypatch):
    lengths, final_state = [], scorer.final_state

    def counted(network, inputs, prefix, keep_kv):
        if keep_kv:
            lengths.append(inputs.ids.shape[-1])
        return final_state(network, inputs, prefix, keep_kv)

    monkeypatch.setattr(scorer, "final_state", counted)
    config = VPSConfig(targets="up_proj", stats="token")
    vps_eval.evaluate("arc", tiny, config=config, data=files[0], shots=6, shots_data=files[1], batch_size=1)
    task = task_for(tiny, "arc", [], shots=6, shots_data=files[1])
    examples = task.prompt(load_questions("arc", files[0])[0]).rpartition("Question")[0]
    assert len(lengths) == 2 and min(lengths) > len(tiny.tokenizer.encode(examples)) - 8


def test_runs_with_other_examples_share_no_records(vps, tiny_folder, files, tmp_path):
    def run(name, shots, *flags):
        examples = ["--shots", shots, "--shots-data", files[1]] * bool(shots)
        common = ["--model", tiny_folder, "--data", files[0], "--set", "targets=up_proj", *examples]
        return vps("eval", "arc", *common, "--out", tmp_path / name, *flags)

    for name, shots in (("zero", 0), ("one", 1)):
        succeeded(run(name, shots))
        mark(tmp_path / name)
    for name, shots, source, count in (("a", 0, "one", 0), ("b", 1, "zero", 0), ("c", 1, "one", 3)):
        succeeded(run(name, shots, "--reuse", tmp_path / source))
        assert copied(tmp_path / name).get("baseline", 0) == count
    assert "leave out --shots" in refused(run("zero", 25))
    assert "shots" in refused(run("one", 0))


def test_a_length_control_is_only_for_the_prompts_of_its_fit(tiny, files):
    flags = [{}, {"style": "letter"}, {"chat": True}, {"shots": 1, "shots_data": files[1]}]
    assert [task_for(tiny, "arc", [], **own).matches_calibration("cloze") for own in flags] == [
        True,
        False,
        False,
        False,
    ]
