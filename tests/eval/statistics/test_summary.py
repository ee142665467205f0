import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from vps_eval.data import Question
from vps_eval.statistics.between_runs import summarize_pairs
from vps_eval.statistics.choosing import best_point
from vps_eval.statistics.metrics import ACC, ACC_NORM, RAW_ACC
from vps_eval.statistics.paired import mcnemar_p
from vps_eval.statistics.summary import ArmInfo, summarize

BASELINE = ArmInfo("baseline", "baseline")
VPS = ArmInfo("vps", uses_vps=True)
RANDOM = ArmInfo("random", "control", uses_vps=True)
ORACLE = ArmInfo("refined", oracle=True)


def choice_questions(n):
    choices = ("granite", "maple", "vapour", "copper")
    return [
        Question(id=f"q{i}", text=f"Riddle {i}?", answer="ABCD"[i % 4], choices=choices) for i in range(n)
    ]


def choice_records(questions, arm, right):
    """Letter-style records that are correct on the items whose index is in `right`."""
    records = []
    for i, question in enumerate(questions):
        pick = (question.gold_index + (i not in right)) % 4
        logprobs = [-1.0 if choice == pick else -3.0 for choice in range(4)]
        records.append(
            dict(id=question.id, arm=arm, prediction="ABCD"[pick], correct=i in right, logprobs=logprobs)
        )
    return records


def flipped_run(flips, n=200):
    """A baseline right on the first half, and one arm per `ArmInfo: (up, down)`."""
    questions = choice_questions(n)
    records = choice_records(questions, "baseline", range(n // 2))
    for arm, (up, down) in flips.items():
        if arm.same_as is None:
            records += choice_records(questions, arm.name, range(down, n // 2 + up))
    return questions, records, [BASELINE, *flips]


def flipped_summary(flips, n=200):
    return summarize(*flipped_run(flips, n), [ACC])


def against_baseline(summary, arm="vps"):
    return summary["arms"][arm]["versus"]["baseline"]


@pytest.mark.parametrize(("failures", "winner"), [(4, "fragile"), (5, "sound")])
def test_a_point_that_fails_on_many_items_of_any_task_loses_a_sweep(failures, winner):
    questions, records, arms = flipped_run({ArmInfo("fragile"): (50, 0), ArmInfo("sound"): (10, 0)})
    whole = summarize(questions, records, arms, [ACC])
    for record in [record for record in records if record["arm"] == "fragile"][:failures]:
        record["error"] = "non-finite logits"
    assert best_point(whole, [whole, summarize(questions, records, arms, [ACC])]) == winner


def test_the_papers_result_is_no_effect_and_says_what_remains_possible():
    summary = flipped_summary({VPS: (6, 4)}, n=80)
    test = against_baseline(summary)["acc"]
    assert (test["up"], test["down"], test["difference"]) == (6, 4, 0.025)
    assert test["p"] == test["p_holm"] == pytest.approx(0.754, abs=1e-3)
    assert summary["arms"]["vps"]["acc"]["correct"] == 42
    assert summary["outcome"] == "no_effect" and summary["warnings"] == []
    low, high = test["interval"]
    assert f"gain of up to {100 * high:.1f} points or a loss of up to {-100 * low:.1f}" in summary["verdict"]


@pytest.mark.parametrize(
    ("flips", "outcome", "words"),
    [
        ({VPS: (30, 2)}, "helps", "no control was run"),
        ({VPS: (30, 2), RANDOM: (2, 2)}, "helps", "beats every control"),
        ({VPS: (30, 2), RANDOM: (28, 2)}, "unattributed", "not measurably beat the control random"),
        ({VPS: (30, 2), RANDOM: (60, 2)}, "unattributed", "worse than the control random"),
        ({VPS: (30, 2), ArmInfo("twin", "control", same_as="vps"): (0, 0)}, "helps", "twin equals vps"),
        ({VPS: (1, 1), RANDOM: (40, 0)}, "no_effect", "vps changed"),
        ({VPS: (1, 1), RANDOM: (0, 40)}, "no_effect", "vps changed"),
        ({ArmInfo("vps", notes=("fitted on these items",)): (30, 2)}, "unattributed", "caveat"),
        ({VPS: (2, 30)}, "hurts", "-14.0 points"),
        ({VPS: (2, 30), ArmInfo("mild"): (1, 1)}, "hurts", "remains possible"),
        ({VPS: (2, 30), ArmInfo("good", uses_vps=True): (30, 2)}, "helps", "1 of the 2 arms did worse"),
        ({ORACLE: (60, 0)}, "oracle", "gold labels"),
        ({ORACLE: (60, 0), VPS: (3, 3)}, "no_effect", "oracle arms"),
        ({VPS: (4, 0)}, "no_effect", "a gain of up to"),
        ({ArmInfo("vps", same_as="baseline"): (0, 0)}, "no_comparison", "No verdict"),
        ({}, "no_comparison", "No verdict"),
    ],
)
def test_verdicts(flips, outcome, words):
    summary = flipped_summary(flips)
    verdict = summary["verdict"]
    assert summary["outcome"] == outcome and words in verdict
    assert verdict.startswith("VPS helps") == (outcome == "helps")
    assert verdict.endswith(".") and verdict.count(". ") <= 3


def test_a_lucky_arm_among_many_is_not_a_gain_and_twins_are_not_counted():
    lucky = {VPS: (6, 0), ArmInfo("hybrid", same_as="vps"): (0, 0)}
    alone = flipped_summary(lucky)
    among = flipped_summary(lucky | {ArmInfo(f"rank={rank}"): (2, 2) for rank in (1, 2, 4)})
    assert (alone["outcome"], among["outcome"]) == ("helps", "no_effect")
    assert against_baseline(among)["acc"]["p_holm"] == pytest.approx(4 * mcnemar_p(6, 0))
    assert against_baseline(among)["acc"]["detectable"] > against_baseline(alone)["acc"]["detectable"]
    assert among["arms"]["hybrid"]["same_as"] == "vps" and "acc" not in among["arms"]["hybrid"]


def test_oracles_are_marked_on_arms_twins_and_comparisons():
    summary = flipped_summary({ORACLE: (9, 0), RANDOM: (1, 1), ArmInfo("twin", same_as="refined"): (0, 0)})
    assert [name for name, arm in summary["arms"].items() if arm["oracle"]] == ["refined", "twin"]
    assert [c["oracle"] for c in summary["arms"]["refined"]["versus"].values()] == [True, True]
    assert "refined (oracle), twin (oracle): has seen the gold labels" in summary["warnings"][0]


def test_cloze_is_judged_on_acc_norm_and_warns_of_a_change_in_acc():
    questions, records, arms = flipped_run({VPS: (2, 2)})
    for record in records:
        record["correct_acc"] = int(record["id"][1:]) < (120 if record["arm"] == "baseline" else 90)
    summary = summarize(questions, records, arms, [ACC_NORM, RAW_ACC])
    assert (summary["primary_metric"], summary["outcome"]) == ("acc_norm", "no_effect")
    assert against_baseline(summary)["acc"]["down"] == 30
    assert "vps: acc changed measurably (-15.0 points)" in summary["warnings"][0]
    assert summary["verdict"].endswith("changed acc by -15.0 points (95% interval -20.6 to -10.7).")


def test_probability_measures_match_scipy():
    questions, records, arms = flipped_run({VPS: (0, 0)}, n=12)
    logprobs = np.random.default_rng(0).normal(-900, 2, (24, 4))
    for record, row in zip(records, logprobs, strict=True):
        record["logprobs"] = row.tolist()
    comparison = against_baseline(summarize(questions, records, arms, [ACC]))
    gold = np.arange(24), np.arange(24) % 4
    normalised = special.log_softmax(logprobs, axis=1)
    for key, values in (("gold_logprob", logprobs[gold]), ("gold_logprob_normalised", normalised[gold])):
        reference = stats.ttest_rel(values[12:], values[:12])
        assert comparison[key]["interval"] == pytest.approx(list(reference.confidence_interval()))
        assert comparison[key]["p"] == pytest.approx(reference.pvalue)
    kl = stats.entropy(np.exp(normalised[:12]), np.exp(normalised[12:]), axis=1)
    assert comparison["kl"] == pytest.approx(kl.mean())


def test_a_few_errors_are_left_out_and_named():
    questions, records, arms = flipped_run({VPS: (30, 0)})
    records[203].update(error="non-finite logits", prediction=None, correct=False, logprobs=None)
    summary = summarize(questions, records, arms, [ACC])
    vps, comparison = summary["arms"]["vps"], against_baseline(summary)
    assert (vps["n"], vps["errors"], vps["unreadable"], summary["arms"]["baseline"]["n"]) == (199, 1, 0, 200)
    assert (comparison["n"], comparison["acc"]["down"]) == (199, 0)
    assert summary["warnings"] == ["vps: non-finite logits on 1 of the items, left out: q3"]
    assert summary["outcome"] == "helps" and "199 of 200" in summary["verdict"]
    assert "failed on 1 of 200 items in vps" in summary["verdict"]


@pytest.mark.parametrize("n", [0, 1, 2])
def test_tiny_and_broken_runs_give_strict_json_without_benchmark_text(n):
    questions, records, arms = flipped_run({VPS: (0, 0), ArmInfo("broken"): (0, 0)}, n=n)
    for record in records:
        if record["arm"] == "broken":
            record.update(error="non-finite logits", prediction=None, correct=False, logprobs=None)
        elif record["id"] == "q1":
            record["logprobs"][1] = float("-inf")
    summary = summarize(questions, records, arms, [ACC])
    text = json.dumps(summary, allow_nan=False)
    assert json.loads(text) == summary
    assert "Riddle" not in text and "granite" not in text
    assert summary["arms"]["broken"]["acc"]["accuracy"] is None


def test_only_the_given_questions_and_arms_count_in_any_order():
    questions, records, _ = flipped_run({VPS: (5, 3), RANDOM: (1, 1)}, n=40)
    summary = summarize(questions[:22], records, [BASELINE, VPS], [ACC])
    test = against_baseline(summary)["acc"]
    assert (summary["items"], test["up"], test["down"]) == (22, 2, 3)
    assert summarize(questions[:22], records[::-1], [BASELINE, VPS], [ACC]) == summary


def test_missing_records_are_reported():
    questions, records, arms = flipped_run({VPS: (0, 0)})
    summary = summarize(questions, records[:-7], arms, [ACC])
    assert summary["warnings"] == ["vps: no record of 7 of the items, left out"]


def test_an_arm_that_always_says_b_is_flagged_twice():
    questions, records, arms = flipped_run({VPS: (0, 0)})
    for question, record in zip(questions, records[200:], strict=True):
        record.update(prediction="B", correct=question.answer == "B")
    chance, option = summarize(questions, records, arms, [ACC])["warnings"]
    assert chance.startswith("vps: acc is not measurably above chance (25%)")
    assert option == "vps: nearly always picks option B (200 of 200 items)"


def test_generation():
    questions = [Question(f"g{i}", f"How many {i}?", "7") for i in range(10)]
    plain = dict(arm="baseline", prediction="7", correct=True, text="7", truncated=False, gold_logprob=-5.0)
    records = [dict(plain, id=question.id) for question in questions]
    records += [dict(plain, id=f"g{i}", arm="vps", gold_logprob=-5.0 - i, kl=0.1 * i) for i in range(10)]
    for record in records[-3:]:
        record.update(prediction=None, correct=False, truncated=True)
    summary = summarize(questions, records, [BASELINE, VPS], [ACC])
    comparison = against_baseline(summary)
    assert (comparison["gold_logprob"]["difference"], comparison["kl"]) == pytest.approx((-4.5, 0.45))
    assert comparison["gold_logprob_normalised"] is None and summary["chance"] is None
    assert (summary["arms"]["vps"]["n"], comparison["acc"]["down"]) == (10, 3)
    truncated, unreadable = summary["warnings"]
    assert "3 of 10 replies were truncated" in truncated and "no readable answer" in unreadable


@pytest.mark.parametrize("solved", [True, False])
def test_a_task_is_not_called_too_hard_when_the_baseline_solves_it(solved):
    questions = [Question("g0", "How many?", "7")]
    wrong = dict(id="g0", prediction="8", correct=False, text="8", truncated=False)
    records = [dict(wrong, arm="baseline", correct=solved), dict(wrong, arm="vps")]
    (warning,) = summarize(questions, records, [BASELINE, VPS], [ACC])["warnings"]
    assert "vps: no answer is correct" in warning and ("too hard" in warning) != solved


def test_importing_loads_nothing_heavy():
    code = "import sys, vps_eval.statistics.summary, vps_eval.reporting.terminal; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "matplotlib"} & set(loaded.split())


def test_copies_of_a_question_count_once():
    questions, records, arms = flipped_run({VPS: (6, 0)}, n=20)
    tripled = [replace(q, id=q.id + mark) for mark in ("", "b", "c") for q in questions]
    repeated = [r | {"id": r["id"] + mark} for mark in ("", "b", "c") for r in records]
    summary = summarize(tripled, repeated, arms, [ACC])
    assert summary["arms"] == summarize(questions, records, arms, [ACC])["arms"]
    assert (summary["items"], against_baseline(summary)["acc"]["p"]) == (20, 2 / 2**6)
    assert summary["warnings"][0].startswith(
        "40 of the items are left out of all figures, since they are copies"
    )


@pytest.mark.parametrize("flips", [(30, 2), (2, 30), (1, 1)])
@pytest.mark.parametrize("facts", [{}, {"oracle": True}, {"fitted": ("scales",)}, {"seen": True}])
def test_vps_is_not_spoken_of_where_it_did_not_run(flips, facts):
    steer = ArmInfo("steer", changes=("hook on layers_6",), **facts)
    summary = flipped_summary({steer: flips, ArmInfo("random", "control"): (1, 0)})
    assert "steer" in summary["verdict"] and "VPS" not in json.dumps(summary)


@pytest.mark.parametrize(("flips", "verb"), [((30, 2), "helps"), ((2, 30), "hurts")])
def test_vps_gets_no_credit_or_blame_for_an_arm_with_other_changes(flips, verb):
    summary = flipped_summary({ArmInfo("both", uses_vps=True, changes=("hook on layers_6",)): flips})
    assert summary["outcome"] == verb and summary["verdict"].startswith(f"The arm both {verb} here")
    assert "both has hook on layers_6 as well as VPS, so this does not show" in summary["verdict"]


def test_a_gain_on_items_that_chose_the_arm_is_no_test():
    summary = flipped_summary({replace(VPS, seen=True): (30, 0)})
    assert summary["outcome"] == "unattributed" and "which is no test" in summary["verdict"]


@pytest.mark.parametrize(
    ("right", "said"),
    [(0, "baseline got no item right, so the task may be too hard"), (55, "above chance (25%)"), (100, None)],
)
def test_the_verdict_says_when_the_baseline_is_at_zero_or_at_chance(right, said):
    questions = choice_questions(200)
    records = [r for arm in ("baseline", "vps") for r in choice_records(questions, arm, range(right))]
    verdict = summarize(questions, records, [BASELINE, VPS], [ACC])["verdict"]
    assert said in verdict if said else "The baseline" not in verdict


@pytest.mark.parametrize(("flips", "items"), [((1, 1), "390 items or more."), ((10, 10), "2,000 items.")])
def test_no_effect_says_how_many_items_two_points_would_need(flips, items):
    assert flipped_summary({VPS: flips})["verdict"].endswith(f"a difference of 2 points takes about {items}")


def test_no_effect_on_many_items_does_not_ask_for_more():
    questions = choice_questions(400)
    records = [r for arm in ("baseline", "vps") for r in choice_records(questions, arm, range(200))]
    records[-1]["logprobs"][0] -= 1
    assert summarize(questions, records, [BASELINE, VPS], [ACC])["verdict"].endswith(
        "so this run had enough."
    )


@pytest.mark.parametrize("notes", [(), ("its gains were fitted on 200 of these 200 items, labels included",)])
def test_a_difference_between_runs_names_an_arms_caveat(notes):
    questions, records, _ = flipped_run({VPS: (30, 0)})
    pair = ArmInfo("baseline"), ArmInfo("vps", notes=notes)
    verdict = summarize_pairs(questions, records, {pair: [ACC]})["verdict"]
    assert "corrected p < 0.001" in verdict and ("caveat" in verdict) == bool(notes)


def test_a_shift_of_the_size_of_rounding_is_not_measurable():
    questions, records, arms = flipped_run({VPS: (0, 0)})
    for i, record in enumerate(records[200:]):
        record["logprobs"] = [logprob * (1 + 3e-6 + i * 1e-9) for logprob in record["logprobs"]]
    comparison = against_baseline(summarize(questions, records, arms, [ACC]))
    assert comparison["gold_logprob"]["p"] == comparison["gold_logprob_normalised"]["p"] == 1
