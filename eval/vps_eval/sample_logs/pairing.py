"""Pairs the documents of two sample logs, and tests the change from one to the other."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from vps_eval.data import Question
from vps_eval.runs.run_format import UNSET, Json, Record, Run, differences
from vps_eval.sample_logs.logged_metrics import LoggedMetric, logged_metrics
from vps_eval.sample_logs.reading import SampleLog, read_logs
from vps_eval.statistics.between_runs import summarize_pairs
from vps_eval.statistics.suite import GroupInfo
from vps_eval.statistics.summary import ArmInfo
from vps_eval.statistics.wording import listed
from vps_jax import VPSError

_ARMS = ArmInfo("A:model"), ArmInfo("B:model")
_HASHES = {"doc_hash": "is another document", "target_hash": "has another right answer"}


def compare_logs(a: Path, b: Path) -> tuple[dict[str, Run], list[GroupInfo], list[str]]:
    """Compares two sample files, or two folders of them.

    Returns:
        The comparison of each task that both have, the groups of those tasks, and the tasks that only one has.
    """
    first, second = ({log.task: log for log in read_logs(path)} for path in (a, b))
    logs = [*first.values(), *second.values()]
    if len(logs) == 2 and not all(_has_its_name(log) for log in logs):  # the hashes alone will tell
        task = next((log.task for log in logs if _has_its_name(log)), None) or a.stem
        return {task: _compare(logs[0], logs[1], a, b)}, [], []
    runs = {str(task): _compare(first[task], second[task], a, b) for task in first if task in second}
    if not runs:
        raise VPSError(
            f"{a} is of {listed(list(map(str, first)), 4)}, and {b} is of {listed(list(map(str, second)), 4)}; "
            "compare logs of the same task"
        )
    unpaired = sorted(map(str, first.keys() ^ second.keys()))
    return runs, _groups([[side[task] for task in runs] for side in (first, second)]), unpaired


def _has_its_name(log: SampleLog) -> bool:
    """Returns whether the file's name is the harness's, in which a date follows the task."""
    return log.task is not None and log.path.stem != f"samples_{log.task}"


def _compare(first: SampleLog, second: SampleLog, a: Path, b: Path) -> Run:
    logs = first, second
    _check_documents(first, second)
    logged = logged_metrics(logs)
    usable = [each for each in logged if each.metric]
    ids = sorted(set.intersection(*(set(log.rows[each.filter]) for log in logs for each in usable)))
    if not ids:
        raise VPSError(
            f"{first.path} and {second.path} have no document in common; compare runs on the same ones"
        )
    rows = first.rows[usable[0].filter]
    questions = [
        Question(str(i), json.dumps(rows[i].get("doc", i), ensure_ascii=False), str(rows[i].get("target")))
        for i in ids
    ]
    records = [
        {"arm": arm.name, "id": str(i), **_record(log, i, usable)}
        for arm, log in zip(_ARMS, logs, strict=True)
        for i in ids
    ]
    uncompared = [each.name for each in logged if not each.metric]
    metrics = [each.metric for each in usable if each.metric]
    facts = {"uncompared": uncompared} if uncompared else {}
    summary = summarize_pairs(questions, records, {_ARMS: metrics}, facts=facts)
    summary["warnings"] += _warnings(first, second, usable[0].filter, ids)
    summary["compared"] = {
        "a": str(a),
        "b": str(b),
        "devices": [],
        "differences": _differences(first, second),
    }
    return Run({"command": "compare"}, {}, questions, records, summary)


def _check_documents(first: SampleLog, second: SampleLog) -> None:
    old, new = ({i: row for rows in log.rows.values() for i, row in rows.items()} for log in (first, second))
    for key, fault in _HASHES.items():
        if unlike := [i for i in old if i in new and old[i][key] != new[i][key]]:
            raise VPSError(
                f"{first.path} and {second.path}: document {unlike[0]} {fault} in the second ({key} differs for "
                f"{len(unlike)} in all); compare logs of the same task, split and version of the data"
            )


def _record(log: SampleLog, document: int, metrics: Sequence[LoggedMetric]) -> Record:
    row = log.rows[metrics[0].filter][document]
    record = _outputs(row, metrics[0].field)
    for each in metrics:
        record |= each.entries(log.rows[each.filter][document])
    return {"error": "a log-probability is NaN"} if any(map(math.isnan, record.get("scores", ()))) else record


def _outputs(row: Json, deciding_field: str) -> Record:
    """Returns what the model gave for a document: a reply, or the log-probability of each request."""
    responses, replies = row.get("filtered_resps") or [], _first_texts(row.get("resps"))
    requests = list((row.get("arguments") or {}).values())
    has_generation_settings = any(isinstance(request.get("arg_1"), dict) for request in requests)
    if not has_generation_settings:
        try:
            scores = [float(text) for text in _first_texts(responses)]
        except ValueError:
            pass  # a filter has made something else of them
        else:
            return {"scores": scores, "tied": _is_tied(scores, requests, deciding_field)}
    return {"text": "\n".join(replies), "prediction": "\n".join(_first_texts(responses))}


def _first_texts(responses: Any) -> list[str]:
    texts = []
    for response in responses if isinstance(responses, list) else ():
        while isinstance(response, list) and response:
            response = response[0]
        texts.append(str(response))
    return texts


def _is_tied(scores: Sequence[float], requests: Sequence[Json], field: str) -> bool:
    """Returns whether different choices share the best score, or all have one log-probability."""
    if len(scores) != len(requests) or len(scores) < 2:
        return False
    choices = [(request.get("arg_0"), str(request.get("arg_1"))) for request in requests]
    ranked = list(scores)
    if field == "acc_norm":
        ranked = [
            score / max(len(text.removeprefix(" ")), 1)
            for score, (_, text) in zip(scores, choices, strict=True)
        ]
    leaders = {repr(choice) for choice, score in zip(choices, ranked, strict=True) if score == max(ranked)}
    return len(leaders) > 1 or min(scores) == max(scores)


def _warnings(first: SampleLog, second: SampleLog, filter_: str, ids: Sequence[int]) -> Iterator[str]:
    for letter, log in zip("AB", (first, second), strict=True):
        if extra := len(log.rows[filter_]) - len(ids):
            yield f"{letter}: {extra} of its {len(log.rows[filter_])} documents are not in the other log"
        expected = log.results.get("n-samples", {}).get(log.task, {}).get("effective", 0)
        if len(log.rows[filter_]) < expected:
            yield f"{letter}: its log has {len(log.rows[filter_])} of the {expected} documents that were run"
    if lone := sorted(first.rows.keys() ^ second.rows.keys()):
        yield f"only one of the logs has the filter {listed(lone)}, which is left out"
    old, new = first.rows[filter_], second.rows[filter_]
    if prompts := sum(old[i].get("prompt_hash") != new[i].get("prompt_hash") for i in ids):
        yield f"the prompts differ for {prompts} of the {len(ids)} documents, as with other shots or a chat template"
    if not any(log.config.get("metric_list") for log in (first, second)):
        yield (
            "no results file beside the logs lists the metrics, so each is taken to have the default reducer "
            "and direction, and the first in a row decides"
        )


def _differences(first: SampleLog, second: SampleLog) -> list[Json] | None:
    """Returns the settings in which the runs differ, or None if there is no telling."""
    if not (first.results and second.results):
        return None
    old, new = (
        {
            **log.results.get("config", {}),
            **{key: log.config.get(key) for key in ("num_fewshot", "generation_kwargs")},
            **{key: log.results.get(key) for key in ("chat_template_sha", "lm_eval_version")},
        }
        for log in (first, second)
    )
    return [
        {"key": key, "a": None if a is UNSET else a, "b": None if b is UNSET else b}
        for key, a, b in differences(old, new)
    ]


def _groups(sides: Sequence[Sequence[SampleLog]]) -> list[GroupInfo]:
    """Returns the outermost groups that the harness averaged, and of which all the tasks are compared."""
    groups: dict[str, GroupInfo] = {}
    compared = {log.task for log in sides[0]}
    for results in {id(log.results): log.results for logs in sides for log in logs}.values():
        subtasks = results.get("group_subtasks", {})
        members = {name: _leaves(name, subtasks) for name in subtasks if subtasks[name]}
        for name in sorted(members, key=lambda name: -len(members[name])):
            taken = {task for group in groups.values() for task in group.members}
            is_free = set(members[name]) <= compared - taken
            if is_free and (group := _group(name, members[name], sides)):
                groups[name] = group
    return list(groups.values())


def _leaves(name: str, subtasks: Mapping[str, list[str]]) -> tuple[str, ...]:
    if not subtasks.get(name):
        return (name,)
    below = {key: tasks for key, tasks in subtasks.items() if key != name}
    return tuple(dict.fromkeys(leaf for task in subtasks[name] for leaf in _leaves(task, below)))


def _group(name: str, members: tuple[str, ...], sides: Sequence[Sequence[SampleLog]]) -> GroupInfo | None:
    """Returns a group that the harness averaged, or None if it reports no mean of it.

    A results file does not say how the group is weighted. So this takes the way that gives the reported figures, on
    both sides, since in a run whose tasks all score alike either way does.
    """
    metric: str | None = None
    error_by_size = error_by_task = 0.0
    for side in sides:
        logs = [log for log in side if log.task in members]
        figures = logs[0].results.get("results", {})
        key = next((key for key in figures.get(name, {}) if "," in key and "_stderr," not in key), None)
        if key is None or not all(key in figures.get(task, {}) for task in members):
            continue
        values = [figures[log.task][key] for log in logs]
        sizes = [len(next(iter(log.rows.values()))) for log in logs]
        error_by_size += abs(fmean(values, sizes) - figures[name][key])
        error_by_task += abs(fmean(values) - figures[name][key])
        metric = metric or (key.partition(",")[0] if len(logs[0].rows) == 1 else key)
    return GroupInfo(name, members, error_by_size <= error_by_task + 1e-12, metric) if metric else None
