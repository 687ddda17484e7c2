"""Lists all that a program may rely on, one line for each name.

Only public names are used here, so the same code lists any release.
"""

import dataclasses
import inspect
import json
import re
import typing

import typer
from pydantic import BaseModel

import stream_alloc
from stream_alloc import events
from stream_alloc.cli import app
from tests.support import events as e
from tests.support.cli import invoke

WORKER_ROUTES = ("/healthz", "/readyz", "/metrics")
MONITOR_ROUTES = ("/", "/state", *WORKER_ROUTES)
SCENARIO = """
subjects = 600
batch_size = 100
treatments = { a = { mean = 0.9 }, b = { mean = 0.1 }, c = { mean = 0.1 } }
"""


def library():
    for name in stream_alloc.__all__:
        exported = getattr(stream_alloc, name)
        yield f"export {name}"
        if not inspect.isclass(exported):
            yield from _parameters(name, exported)
        elif issubclass(exported, BaseModel):
            yield from _fields(name, exported)
        for attribute, member in vars(exported).items() if inspect.isclass(exported) else ():
            if attribute == "__init__" or not attribute.startswith(("_", "model_")):
                yield f"export {name}.{attribute}"
                if not isinstance(member, property):
                    yield from _parameters(f"{name}.{attribute}", getattr(exported, attribute))
        if inspect.isclass(exported) and issubclass(exported, Exception):
            yield from (f"export {name} is a {base.__name__}" for base in exported.__mro__[1:])


def event_types():
    for name, member in vars(events).items():
        if getattr(member, "__module__", None) == events.__name__:
            for field in member.__annotations__:
                yield f"events {name}.{field}"
            if name.endswith("Event"):
                yield f"events {name} requires only {sorted(member.__required_keys__)}"
        elif name.startswith("MAX_") or (typing.get_origin(member) and name[0] != "_"):
            yield f"events {name}"
    yield from (f"events reason {each}" for each in typing.get_args(events.RejectionReason))


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        for place, parameter in enumerate(command.params):
            for flag in parameter.opts + parameter.secondary_opts:
                yield f"command {name} {flag if flag.startswith('-') else f'argument {place + 1}'}"


def json_fields(trial):
    """`trial` is the file of an experiment with the treatments a, b and c, and `GROUPS`."""
    folder, stream = trial.parent, e.messy_stream(2, 300)
    (folder / "events.jsonl").write_text("\n".join(map(json.dumps, stream)))
    (folder / "scenario.toml").write_text(SCENARIO)
    (folder / "noise.csv").write_text("delay,noise_range\n0,2\n1,1\n")
    rows = (f"{'abc'[n % 3]},{int(n % 3 == 0)},x\n" for n in range(600))
    (folder / "table.csv").write_text("given,result,group\n" + "".join(rows))
    state, few = ("--state", folder / "state"), ("--runs", 2, "--processes", 1)
    for line in invoke("run", trial, folder / "events.jsonl", *state).splitlines():
        yield from _paths(f"run {json.loads(line)['type']}", json.loads(line))
    yield from (
        f"export column {each}" for each in invoke("export", trial, *state).split()[0].split(",")
    )
    yield from (f"schema {name}" for name in json.loads(invoke("schema")))
    for name, *words in (
        ("demo",),
        ("check", trial),
        ("status", trial, *state),
        ("audit", trial, *state),
        ("simulate", trial, folder / "scenario.toml", *few),
        (
            "plan",
            trial,
            "--difference",
            0.3,
            "--subjects",
            900,
            "--noise",
            folder / "noise.csv",
            *few,
        ),
        (
            "replay",
            trial,
            folder / "table.csv",
            "--treatment",
            "given",
            "--outcome",
            "result",
            *few,
        ),
    ):
        yield from _paths(f"{name} --json", json.loads(invoke(name, *words, "--json")))
    result = stream_alloc.simulate(
        stream_alloc.Experiment.load(trial), folder / "scenario.toml", runs=2, processes=1
    )
    yield from _paths("simulate()", dataclasses.asdict(result))


def served(name, process, routes):
    for route in routes:
        code, text = process.page(route)
        yield f"{name} {route} {code}"
        if route == "/state":
            yield from _paths(f"{name} /state", json.loads(text))
        for metric, labels in re.findall(r"^(stream_alloc_\w+)(\{.*\})?", text, re.M):
            yield f"{name} metric {metric}{labels}"


def _parameters(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = "" if each.kind is each.KEYWORD_ONLY else f" at {place}"
        yield f"parameter {name}({each.name}){position}"
        if each.default is not each.empty:
            yield f"parameter {name}({each.name}={each.default!r})"


def _fields(name, model):
    for field, info in model.model_fields.items():
        yield f"field {name}.{field}"
        for inner in (info.annotation, *typing.get_args(info.annotation)):
            if inspect.isclass(inner) and issubclass(inner, BaseModel):
                yield from _fields(f"{name}.{field}", inner)


def _paths(prefix, value):
    if isinstance(value, dict):
        for key, each in value.items():
            # The first treatment stands for the others.
            if key not in ("b", "c", "drug a", "drug b", "ucb1", "beta_thompson", "even_split"):
                yield from _paths(f"{prefix}.{key}", each)
            yield f"json {prefix}.{key}"
    elif isinstance(value, list):
        for each in value:
            yield from _paths(f"{prefix}[]", each)
