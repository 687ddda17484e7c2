"""Lists all that a program may rely on without a server, one line for each name.

Only public names are used here, so the same code lists any release.
"""

import dataclasses
import inspect
import json
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import stream_alloc
from stream_alloc import events
from stream_alloc.cli import app
from tests.compatibility import story
from tests.support import events as e
from tests.support.cli import invoke
from tests.support.site import write_experiment

# The first treatment, and the first policy, stand for the others.
_LIKE_THE_FIRST = ("b", "c", "d", "drug a", "drug b", "ucb1", "beta_thompson", "even_split")
RISK = {"kind": "mean_variance", "risk_aversion": 0.1}
SCENARIO = """
subjects = 600
batch_size = 100
treatments = { a = { mean = 0.9 }, b = { mean = 0.1 }, c = { mean = 0.1 } }
"""


def released(pattern):
    """The lines of every release's files. Each file lists what the earlier ones lack."""
    files = Path(__file__).parent.glob(f"format-*/{pattern}")
    return {line for file in files for line in file.read_text(encoding="utf-8").splitlines()}


def names():
    """The library, the events' types and schemas, and the commands' flags."""
    return {*library(), *event_types(), *schemas(), *flags()}


def edition_1_fields(folder):
    return set(json_fields(write_experiment(folder / "trial.toml", covariates=e.GROUPS)))


def edition_2_fields(folder):
    """`pooled` and a welfare that weighs risk each add fields to those of the other."""
    tables = [story.definition("pooled"), story.definition("turns", welfare=RISK)]
    if "random" in story.DESIGNS:  # it has the keys of format 3
        tables.append(story.definition("random"))
    lines = set()
    for number, table in enumerate(tables):
        (own := folder / str(number)).mkdir()
        stored, later = story.events_of(table)
        trial = write_experiment(own / "trial.toml", **table)
        lines.update(fields_of_a_record(trial, stored + later))
    return {f"edition 2: {line}" for line in lines}


def library():
    for name in stream_alloc.__all__:
        exported = getattr(stream_alloc, name)
        yield f"export {name}"
        if not inspect.isclass(exported):
            yield from _parameters(name, exported)
        elif issubclass(exported, BaseModel):
            yield from _fields(name, exported)
        for attribute, member in _members(exported).items():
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


def schemas():
    for name, schema in json.loads(invoke("schema")).items():
        yield f"schema {name}"
        yield from (f"schema {name}.{field}" for field in schema.get("properties", ()))
        yield from (f"schema {name} channel {each}" for each in schema.get("channels", ()))


def flags():
    for name, command in typer.main.get_command(app).commands.items():
        for place, parameter in enumerate(command.params):
            for flag in parameter.opts + parameter.secondary_opts:
                yield f"command {name} {flag if flag.startswith('-') else f'argument {place + 1}'}"


def fields_of_a_record(trial, stream):
    """What `run` prints for these events, and what the commands then say of its folder."""
    folder = trial.parent
    (folder / "events.jsonl").write_text("\n".join(map(json.dumps, stream)))
    state = ("--state", folder / "state")
    for line in invoke("run", trial, folder / "events.jsonl", *state).splitlines():
        event = json.loads(line)
        yield from paths(f"run {event['type']}", event)
    heading = invoke("export", trial, *state).split()[0]
    yield from (f"export column {each}" for each in heading.split(","))
    yield from _printed("check", trial)
    for name in ("status", "audit", "results"):
        yield from _printed(name, trial, *state)


def json_fields(trial):
    """`trial` is the file of an experiment with the treatments a, b and c, and `GROUPS`."""
    folder = trial.parent
    yield from fields_of_a_record(trial, e.messy_stream(2, 300))
    (folder / "scenario.toml").write_text(SCENARIO)
    (folder / "noise.csv").write_text("delay,noise_range\n0,2\n1,1\n")
    rows = (f"{treatment},{result},x\n" for treatment, result in zip("abc", "100", strict=True))
    (folder / "table.csv").write_text("given,result,group\n" + "".join(rows) * 200)
    few = ("--runs", 2, "--processes", 1)
    question = ("--difference", 0.3, "--subjects", 900, "--noise", folder / "noise.csv")
    columns = ("--treatment", "given", "--outcome", "result")
    yield from _printed("demo")
    yield from _printed("simulate", trial, folder / "scenario.toml", *few)
    yield from _printed("plan", trial, *question, *few)
    yield from _printed("replay", trial, folder / "table.csv", *columns, *few)
    result = stream_alloc.simulate(
        stream_alloc.Experiment.load(trial), folder / "scenario.toml", runs=2, processes=1
    )
    yield from paths("simulate()", dataclasses.asdict(result))


def _printed(name, *words):
    return paths(f"{name} --json", json.loads(invoke(name, *words, "--json")))


def _members(exported):
    """A class's attributes, with those that it inherits from the package's own classes."""
    members = {}
    for base in reversed(getattr(exported, "__mro__", ())):
        if base.__module__.startswith("stream_alloc"):
            members |= vars(base)
    return members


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


def paths(prefix, value):
    """The path of every field in a JSON value."""
    if isinstance(value, dict):
        for key, each in value.items():
            if key not in _LIKE_THE_FIRST:
                yield from paths(f"{prefix}.{key}", each)
            yield f"json {prefix}.{key}"
    elif isinstance(value, list):
        for each in value:
            yield from paths(f"{prefix}[]", each)
