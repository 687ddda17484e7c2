"""The manual's examples work.

A page's blocks run in order in one folder, which begins with the starter as experiment.toml and
trial.toml. A block that begins with `# NAME.toml` or `# NAME.py` is saved under that name.
"""

import json
import re
import shlex
import tomllib
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import pytest
import typer
from jsonschema import Draft202012Validator

from stream_alloc import Engine, Experiment, Scenario
from stream_alloc.cli import app
from stream_alloc.inputs.kinds import TOPICS
from stream_alloc.schemas import all_documents
from tests import reference
from tests.support.commands import parse
from tests.support.events import SECRET, reasons
from tests.support.manual import ROOT, blocks, prose, save_if_named

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
STARTER = (files("stream_alloc.experiment") / "starter.toml").read_text()

COMMANDS = typer.main.get_command(app).commands


def page_id(page):
    return str(page.relative_to(ROOT))


every_page = pytest.mark.parametrize("page", PAGES, ids=page_id)


def check_toml(text, design):
    """Returns the experiment that later examples belong to. A fragment must fit a plain one."""
    table = tomllib.loads(text)
    if "name" in table:
        Engine(design := Experiment.model_validate(table), secret=SECRET)
    elif table.keys() <= Experiment.model_fields.keys() - {"treatments"}:
        plain = {"name": "plain", "treatments": ["a", "b"], "expected_subjects": 10_000}
        plain["edition"] = 2
        table["outcome"] = {"deadline": 1, "missing": "ignore"} | table.get("outcome", {})
        table["covariates"] = {"sex": {"levels": ["female", "male"]}} | table.get("covariates", {})
        Engine(Experiment.model_validate(plain | table), secret=SECRET)
    else:
        Scenario.model_validate(table)
    return design


def check_json(text, design):
    engine, schemas = Engine(design, secret=SECRET), all_documents()
    while text := text.strip():
        event, end = json.JSONDecoder().raw_decode(text)
        text = text[end:]
        if "type" in event:
            Draft202012Validator(schemas[event["type"]]).validate(event)
            assert event["type"] not in TOPICS or not reasons(engine.handle(event)), event


def on_a_real_worker(code, design, request):
    """The example, pointed at a worker of the page's experiment on the tests' broker."""
    site = request.getfixturevalue("new_site")()
    site.file.write_text(Path("trial.toml").read_text().replace(design.name, site.name))
    site.start().ready()
    code = code.replace('"127.0.0.1:9092"', repr(site.broker))
    return code.replace(f'"{design.name}"', repr(site.name))


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if {"toml", "json", "python"} & {kind for kind, _ in blocks(page)}
        and page.name not in ("tutorial.md", "flags.md")  # they have tests of their own
    ],
    ids=page_id,
)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # `simulate` then starts no processes
    for name in ("experiment.toml", "trial.toml"):
        Path(name).write_text(STARTER)
    design, names = Experiment.load("trial.toml"), {"__name__": "__main__"}
    for kind, text in blocks(page):
        save_if_named(text)
        if kind == "toml":
            design = check_toml(text, design)
        elif kind == "json":
            check_json(text, design)
        elif kind == "python":
            code = on_a_real_worker(text, design, request) if "Client(" in text else text
            exec(compile(code, str(page), "exec"), names)


@every_page
def test_every_command_line_parses(page):
    scripts = [text for kind, text in blocks(page) if kind in ("sh", "bash", "console")]
    for line in "".join(scripts).replace("\\\n", " ").splitlines():
        for command in re.findall(r"(?:^|[|;&$] +|bin/|=\S* +)stream-alloc +([^|;&<>]*)", line):
            assert isinstance(parse(shlex.split(command, comments=True)), dict)


@every_page
def test_the_commands_options_and_targets_that_are_named_exist(page):
    for name, rest in re.findall(r"`stream-alloc ([a-z][a-z-]*)([^`]*)`", prose(page)):
        known = {flag for each in COMMANDS[name].params for flag in each.opts + each.secondary_opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= known | {"--help"}
    targets = re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(), re.M)
    named = re.findall(r"(?:^|`)make ([a-z-]+)(?=`|$| +[#A-Z])", page.read_text(), re.M)
    assert set(named) <= set(targets)


@every_page
def test_relative_links_resolve(page):
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.+)$", prose(target), re.M)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs, link


def test_the_architecture_lists_the_packages_in_the_layers_that_are_enforced():
    table = (ROOT / "docs" / "architecture.md").read_text().partition("## Packages")[2]
    listed = [set(re.findall(r"`(\w+)`", row)) for row in re.findall(r"^\| (`.*?) \|", table, re.M)]
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    assert listed == [set(layer.split(" | ")) for layer in layers]
    tops = {path.relative_to(ROOT).parts[1] for path in ROOT.glob("stream_alloc/**/[!_]*.py")}
    assert set().union(*listed) == {name.removesuffix(".py") for name in tops}


@pytest.mark.parametrize("name", reference.PAGES)
def test_a_reference_is_up_to_date(name):
    is_pinned = f"\ntyper=={version('typer')}\n" in (ROOT / "constraints.txt").read_text()
    if name == "commands.md" and not is_pinned:
        pytest.skip("the page has the wording of the release of typer in constraints.txt")
    written = (ROOT / "docs" / name).read_text(encoding="utf-8")
    assert written == reference.PAGES[name](), "write it again with: python -m tests.reference"


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_gives_each_option_under_its_command(name):
    page = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    section = page.partition(f"## `{name}`\n")[2].partition("\n## ")[0]
    given = set(re.findall(r"--[a-z-]+", " ".join(re.findall(r"`[^`\n]*`", section))))
    options = [each for each in COMMANDS[name].params if not getattr(each, "hidden", False)]
    assert {flag for each in options for flag in each.opts if flag.startswith("--")} <= given


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(([^)#]+\.md)\)", prose(PAGES[0]).partition("## Manual")[2])
    assert {ROOT / each for each in listed} == set(PAGES[1:])
