import doctest
import importlib
import json
import pydoc
import re
import runpy
import shlex
import shutil
from pathlib import Path

import openpyxl
import pytest
import typer

from cli_cases import WORDS, made_small, succeeded, write_arc, write_gsm8k
from vps_eval.cli import app
from vps_eval.data import read_questions
from vps_jax.verify import Verifier

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def modules_with_examples():
    packages = (ROOT / "vps_jax", ROOT / "models" / "vps_models", ROOT / "eval" / "vps_eval")
    return [
        ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")
        for package in packages
        for file in sorted(package.rglob("*.py"))
        if re.search(r"^ *>>> ", file.read_text(), re.MULTILINE)
    ]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_examples_run(page, tiny_folder, tmp_path, monkeypatch):
    write_arc(tmp_path / "questions.jsonl")
    quiz = openpyxl.Workbook()
    quiz.active.title = "Biology"
    for row in (["Frage", "A", "B", "answer"], ["Was ist nass?", "Wasser", "Sand", "A"]):
        quiz.active.append(row)
    quiz.save(tmp_path / "quiz.xlsx")
    monkeypatch.chdir(tmp_path)
    source = made_small("\n".join(blocks(page, "python")), tiny_folder)
    exec(compile(source, page.name, "exec"), {"__name__": __name__})


def test_the_readme_shows_the_real_output_of_its_example(gpt2_folder, capsys):
    source = blocks(README, "python")[-1].replace('"openai-community/gpt2"', repr(str(gpt2_folder)))
    exec(source, {})
    printed = capsys.readouterr().out.splitlines()
    (shown,) = blocks(README, "text")
    assert shown.splitlines() == [line for line in shown.splitlines() if line in printed]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A working directory with the files that the commands name, and made-up rows for the hub's datasets."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "LICENSE", tmp_path)
    monkeypatch.chdir(tmp_path)
    files = {
        "allenai/ai2_arc": write_arc(tmp_path / "arc.jsonl", count=4),
        "openai/gsm8k": write_gsm8k(tmp_path / "gsm8k.jsonl"),
    }
    monkeypatch.setattr("vps_eval.data.sources.hub.hub_files", lambda name, split, subset: [files[name]])
    return tmp_path


def stand_in_for_the_harness(folder, monkeypatch):
    """Serves made-up rows as PIQA, and has the harness write the logs of two runs."""
    pytest.importorskip("lm_eval")
    from datasets import Dataset, DatasetDict

    rows = Dataset.from_list(
        [{"goal": word, "sol1": "light", "sol2": "heat", "label": 0} for word in WORDS[:4]]
    )
    logs = runpy.run_path(str(ROOT / "tests" / "eval" / "sample_logs" / "harness_logs.py"))
    logs["write_tasks"](folder / "tasks")
    for name, skill in (("before", 0.5), ("after", 0.9)):
        logs["write_logs"](folder / "tasks", folder / "harness-logs" / name, skill, ["small_one"])
    monkeypatch.setattr("datasets.load_dataset", lambda *_, **__: DatasetDict(train=rows, validation=rows))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "bash")], ids=lambda page: page.name)
def test_the_commands_run_in_order(page, clone, vps, tiny_folder, monkeypatch):
    """A block marked `bash` runs here. One that installs, benchmarks or needs a device is marked `sh` or `ipython`."""
    script = "".join(blocks(page, "bash"))
    if "harness" in script:
        stand_in_for_the_harness(clone, monkeypatch)
    script = re.sub(r"(--model |pretrained=)[\w-]+/[\w.-]+", rf"\g<1>{tiny_folder}", script)
    for line in script.replace("eval gsm8k", "eval gsm8k --max-new-tokens 4").splitlines():
        match shlex.split(line, comments=True):
            case ["vps" | "scripts/vps", *arguments]:
                succeeded(vps(*arguments))
            case ["python", "-m", module, *arguments]:
                monkeypatch.setattr("sys.argv", [module, *arguments])
                runpy.run_module(module, run_name="__main__")
            case _:
                pytest.fail(f"{page.name}: no way to run {line}")


def test_every_command_is_shown_and_only_with_flags_that_it_has():
    text = "\n".join(page.read_text() for page in PAGES)
    shown = re.findall(r"^(?:scripts/|!)?vps ([a-z].*)", text, re.MULTILINE) + re.findall(
        r"`vps ([a-z][^`]*)`", text
    )
    commands = typer.main.get_command(app).commands
    assert {line.split()[0] for line in shown} == commands.keys()
    for name, *arguments in (shlex.split(line, comments=True) for line in shown):
        flags = {flag for each in commands[name].params for flag in each.opts + each.secondary_opts}
        assert {argument for argument in arguments if argument.startswith("--")} <= flags | {"--help"}, name


def test_the_example_files_give_the_same_question(tmp_path):
    page = ROOT / "docs" / "data.md"
    for content in blocks(page, "json")[0].splitlines() + blocks(page, "csv"):
        (path := tmp_path / "questions").write_text(content)
        (question,) = read_questions("choices", path)
        assert (question.text, sorted(question.choices)) == ("Which is cold?", ["fire", "ice"])
        assert question.choices["AB".index(question.answer)] == "ice"


def test_replies_are_graded_as_the_table_says():
    table = (ROOT / "docs" / "data.md").read_text().partition("| gold | equals |")[2].partition("\n\n")[0]
    rows = [[re.findall("`(.+?)`", cell) for cell in row.split("|")[1:-1]] for row in table.splitlines()[2:]]
    assert rows
    for (gold,), right, wrong in rows:
        assert [reply for reply in right + wrong if Verifier()(rf"\boxed{{{reply}}}", gold).correct] == right


@pytest.mark.parametrize("module_name", modules_with_examples())
def test_the_docstrings_examples_run(module_name, tiny_folder, tmp_path, monkeypatch):
    if module_name.startswith("vps_eval.harness"):
        pytest.importorskip("lm_eval")
    write_arc(tmp_path / "questions.jsonl")
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for docstring in doctest.DocTestFinder().find(importlib.import_module(module_name)):
        docstring.globs = {"__name__": __name__}  # an example imports what it needs, as a reader must
        for example in docstring.examples:
            example.source = made_small(example.source, tiny_folder)
        runner.run(docstring)
    assert runner.tries and not runner.failures


def prose_of(file):
    """A page or a notebook without its code."""
    if file.suffix == ".ipynb":
        cells = json.loads(file.read_text())["cells"]
        return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    return re.sub(r"^```.*?^```", "", file.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    file, _, anchor = link.partition("#")
    target = page.parent / (file or page.name)
    return target.exists() and (not anchor or anchor in anchors(target))


def test_links_lead_somewhere():
    files = [*PAGES, *(ROOT / "docs").glob("*/*.md"), *(ROOT / "notebooks").glob("*.ipynb")]
    pattern = r'(?:\]\(|<img src=")([\w./#-]+)[)"]'
    links = [(file, link) for file in files for link in re.findall(pattern, prose_of(file))]
    assert links and not [(file.name, link) for file, link in links if not leads_somewhere(file, link)]


def test_the_pages_that_the_source_names_exist():
    folders = ("vps_jax", "models", "eval", "benchmarks", "study", "examples", "configs")
    files = [
        file
        for name in folders
        for file in (ROOT / name).rglob("*")
        if file.suffix in (".py", ".toml", ".html")
    ]
    links = {link for file in files for link in re.findall(r"docs/[\w/]+\.md(?:#[\w-]+)?", file.read_text())}
    assert links and not [link for link in links if not leads_somewhere(README, link)]


def test_the_help_that_the_pages_point_to_exists():
    names = {name for page in PAGES for name in re.findall(r'`help\("?([\w.]+)"?\)`', page.read_text())}
    assert names and not [name for name in names if "\n" not in pydoc.getdoc(pydoc.resolve(name)[0])]
