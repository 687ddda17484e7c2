"""`python -m tests.reference` writes docs/commands.md and docs/api.md from the code."""

import ast
import inspect
import re
import textwrap
from collections import Counter

import typer

import stream_alloc
from stream_alloc import events
from stream_alloc.cli import app
from tests.support.manual import ROOT

NOTICE = "<!-- Written from the code by `python -m tests.reference`. Do not edit it. -->"
SHARED_FROM = 3  # uses of an option or a parameter


def commands_page():
    group = typer.main.get_command(app)
    contexts = {
        name: typer.Context(command, info_name=f"stream-alloc {name}")
        for name, command in group.commands.items()
    }
    options = {name: _options(context) for name, context in contexts.items()}
    shared = _shared(options.values())
    parts = [NOTICE, "# Commands", *_paragraphs(group.help), _index(contexts)]
    parts.append("## Shared options")
    parts.append("These mean the same in every command that takes them.")
    parts.append(_definitions(shared))
    for name, context in contexts.items():
        parts += [f"## `{name}`", f"```text\n{_usage(context)}\n```"]
        parts += _paragraphs(context.command.help)
        parts.append(_definitions(each for each in options[name] if each not in shared))
        flags = [each[0].split()[0] for each in options[name] if each in shared]
        if flags := [f"`{flag}`" for flag in flags if flag.startswith("-")]:
            parts.append(f"[Shared options](#shared-options): {', '.join(flags)}.")
    return "\n\n".join(filter(None, parts)) + "\n"


def api_page():
    parts = [NOTICE, "# The Python API", _markdown(stream_alloc), _index(stream_alloc.__all__)]
    parts.append("For an example of any method, ask Python, as in `help(Engine.send)`.")
    for name in stream_alloc.__all__:
        exported = getattr(stream_alloc, name)
        parts += [f"## `{name}`", _signature(name, exported), _markdown(exported)]
        methods = _methods(exported)
        shared = _shared(_entries(inspect.getdoc(method)) for method in methods.values())
        if shared:
            parts += ["Where a method below does not say otherwise:", _definitions(shared)]
        for attribute, method in methods.items():
            title = f"{name}.{attribute}"
            parts += [f"### `{title}`", _signature(title, method)]
            parts.append(_markdown(method, shared).partition("\n\n```pycon")[0])
    shapes = [
        f"`{name}`"
        for name, shape in vars(events).items()
        if inspect.isclass(shape) and shape.__module__ == events.__name__
    ]
    parts += ["## `stream_alloc.events`", _markdown(events)]
    parts.append(f"The types are {', '.join(shapes)}.")
    return "\n\n".join(filter(None, parts)) + "\n"


PAGES = {"commands.md": commands_page, "api.md": api_page}


def _index(names):
    return ", ".join(f"[`{name}`](#{name.lower()})" for name in names)


def _shared(lists):
    """The (name, meaning) pairs that recur, so that a page can give them once.

    A name that recurs with two meanings is shared only in the commoner one.
    """
    counts = Counter(pair for pairs in lists for pair in pairs)
    meanings = {}
    for (name, meaning), count in counts.most_common():
        if count >= SHARED_FROM:
            meanings.setdefault(name, meaning)
    return sorted(meanings.items(), key=lambda pair: (pair[0].startswith("-"), pair))


def _usage(context):
    pieces = context.command.collect_usage_pieces(context)
    usage = " ".join([context.command_path, *pieces]).replace(" [OPTIONS]", "")
    return re.sub(r"[{}]|(?<=\[)\[|(?<=\])\]|(?<=})\.\.\.", "", usage)


def _options(context):
    """A command's arguments and options, as (name, meaning) pairs."""
    records = filter(None, (each.get_help_record(context) for each in context.command.params))
    return [(_plain(flags), " ".join(meaning.split())) for flags, meaning in records]


def _methods(exported):
    if not inspect.isclass(exported):
        return {}
    public = {name: getattr(exported, name) for name in vars(exported) if not name.startswith("_")}
    return {name: member for name, member in public.items() if inspect.isroutine(member)}


def _plain(flags):
    """With the usual placeholders, where the help has the names of types."""
    if not flags.startswith("-"):
        return flags.split()[0]
    placeholders = {"int": "N", "float": "X", "str": "TEXT"}
    return re.sub(r"<(int|float|str)( range)?>", lambda found: placeholders[found[1]], flags)


def _signature(title, member):
    """As the source has it, since the names of resolved types differ between Pythons."""
    function = vars(member).get("__init__") if inspect.isclass(member) else member
    if function is None:
        bases = ", ".join(each.__name__ for each in member.__bases__)
        return f"```text\nclass {title}({bases})\n```" if issubclass(member, Exception) else ""
    [node] = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    result = "" if inspect.isclass(member) else f" -> {ast.unparse(node.returns)}"
    line = f"{title}({ast.unparse(node.args)})"
    if inspect.iscoroutinefunction(function):
        line = f"await {line}"
    line = re.sub(r"(?<=\S)=", " = ", line) + result
    unbroken = re.sub(r" (?!\w+:|\*)", "\0", line)  # so that it wraps only between parameters
    wrapped = textwrap.fill(unbroken, 96, subsequent_indent="    ", break_long_words=False)
    return "```text\n{}\n```".format(wrapped.replace("\0", " "))


def _markdown(member, shared=()):
    """A docstring in numpydoc's layout as Markdown, without the entries in `shared`."""
    text = re.sub(r"(?<![\w(/])docs/(\w+\.md)", r"[\1](\1)", inspect.getdoc(member))
    opening, *rest = re.split(r"^(\w+)\n-+\n", text, flags=re.M)
    parts = [_with_examples(opening)]
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        entries = _entries(body)
        if entries and heading != "Examples":
            if heading != "Parameters":
                parts.append(f"{heading}:")
            parts.append(_definitions(each for each in entries if each not in shared))
        else:
            parts.append(_with_examples(body))
    return "\n\n".join(filter(None, parts))


def _entries(text):
    """The (name, meaning) pairs of a docstring: a name on one line, and its meaning indented."""
    found = re.findall(r"^(\w.*)\n((?: +.*\n?)+)", text, re.M)
    return [(name, " ".join(meaning.split())) for name, meaning in found]


def _definitions(pairs):
    return "\n".join(f"- `{name}`: {meaning}" for name, meaning in pairs)


def _with_examples(text):
    return re.sub(r"^>>>.*(?:\n.+)*", r"```pycon\n\g<0>\n```", text.strip(), flags=re.M)


def _paragraphs(text):
    return [" ".join(each.split()) for each in text.split("\n\n")]


if __name__ == "__main__":
    for file, page in PAGES.items():
        (ROOT / "docs" / file).write_text(page(), encoding="utf-8")
