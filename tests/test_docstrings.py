"""Everything public is defined and shown, and every example in a docstring runs."""

import asyncio
import doctest
import inspect
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
import tomli_w

import stream_alloc
from stream_alloc import Client
from tests.support.cli import invoke

SOURCE = Path(stream_alloc.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(SOURCE.rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


def public_callables():
    for name in stream_alloc.__all__:
        yield name, (exported := getattr(stream_alloc, name))
        for attribute in vars(exported) if inspect.isclass(exported) else ():
            if not attribute.startswith("_") and inspect.isroutine(getattr(exported, attribute)):
                yield f"{name}.{attribute}", getattr(exported, attribute)


@pytest.mark.parametrize(("name", "member"), list(public_callables()))
def test_a_public_name_has_its_parameters_and_an_example(name, member):
    lines = inspect.getdoc(member).splitlines()
    assert any(line.startswith(">>>") for line in lines)
    function = vars(member).get("__init__") if inspect.isclass(member) else member
    parameters = set(inspect.signature(function).parameters) - {"self"} if function else set()
    assert parameters <= set(lines)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name, tmp_path, monkeypatch, request):
    module = import_module(name)
    with asyncio.Runner() as runner:
        names = {"run": runner.run}
        invoke("init", starter := tmp_path / "experiment.toml")
        if Client.__module__ == name:
            table = tomllib.loads(starter.read_text()) | {"edition": 2}
            table["outcome"].setdefault("missing", "ignore")
            starter.write_text(tomli_w.dumps(table))
            site = request.getfixturevalue("new_site")()
            site.file.write_text(starter.read_text().replace("my-trial", site.name))
            site.start().ready()
            names |= {"broker": site.broker, "name": site.name}
            names["client"] = Client(site.broker, site.name, timeout=90)
        monkeypatch.chdir(tmp_path)
        examples, runs = (
            doctest.DocTestFinder().find(module, extraglobs=names),
            doctest.DocTestRunner(),
        )
        # As a reader meets them, since the client's last example finishes the experiment.
        for example in sorted(examples, key=lambda each: each.lineno or 0):
            runs.run(example)
        result = runs.summarize(verbose=False)
        if "client" in names:
            runner.run(names["client"].close())
    assert result.attempted and not result.failed
