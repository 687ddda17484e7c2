"""`python -m tests.reference` writes docs/commands.md and docs/api.md from the code."""

import ast
import inspect
import re
import textwrap

import typer

import stream_alloc
from stream_alloc import events
from stream_alloc.cli import app
from tests.support.manual import ROOT

NOTICE = "<!-- Written from the code by `python -m tests.reference`. Do not edit it. -->"


def commands_page():
    group = typer.main.get_command(app)
    contexts = {
        name: typer.Context(command, info_name=f"stream-alloc {name}")
        for name, command in group.commands.items()
    }
    index = [
        (f"[`{name}`](#{name})", _paragraphs(context.command.help)[0])
        for name, context in contexts.items()
    ]
    parts = [NOTICE, "# Commands", *_paragraphs(group.help), _table(["Command", "Does"], index)]
    for name, context in contexts.items():
        command = context.command
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        usage = re.sub(r"[{}]|(?<=\[)\[|(?<=\])\]|(?<=})\.\.\.", "", usage)
        records = filter(None, (each.get_help_record(context) for each in command.params))
        rows = [(f"`{_plain(flags)}`", " ".join(meaning.split())) for flags, meaning in records]
        parts += [f"## `{name}`", f"```text\n{usage}\n```", *_paragraphs(command.help)]
        parts.append(_table(["Argument or option", "Meaning"], rows))
    return "\n\n".join(parts) + "\n"


def api_page():
    parts = [NOTICE, "# The Python API", _markdown(stream_alloc)]
    parts.append(", ".join(f"[`{name}`](#{name.lower()})" for name in stream_alloc.__all__))
    for name in stream_alloc.__all__:
        exported = getattr(stream_alloc, name)
        parts += [f"## `{name}`", _signature(name, exported), _markdown(exported)]
        for attribute in vars(exported) if inspect.isclass(exported) else ():
            if not attribute.startswith("_") and inspect.isroutine(getattr(exported, attribute)):
                method, title = getattr(exported, attribute), f"{name}.{attribute}"
                parts += [f"### `{title}`", _signature(title, method), _markdown(method)]
    shapes = [
        (f"`{name}`", _paragraphs(shape.__doc__)[0], _fields(shape))
        for name, shape in vars(events).items()
        if inspect.isclass(shape) and shape.__module__ == events.__name__
    ]
    parts += ["## `stream_alloc.events`", _markdown(events)]
    parts.append(_table(["Type", "Is", "Fields (? may be absent)"], shapes))
    return "\n\n".join(filter(None, parts)) + "\n"


PAGES = {"commands.md": commands_page, "api.md": api_page}


def _plain(flags):
    """With the usual placeholders, where the help has the names of types."""
    if not flags.startswith("-"):
        return flags.split()[0]
    placeholders = {"int": "N", "float": "X", "str": "TEXT"}
    return re.sub(r"<(int|float|str)( range)?>", lambda found: placeholders[found[1]], flags)


def _fields(shape):
    optional = shape.__optional_keys__
    return ", ".join(f"`{key}`" + "?" * (key in optional) for key in shape.__annotations__)


def _signature(title, member):
    """As the source has it, since the names of resolved types differ between Pythons."""
    function = vars(member).get("__init__") if inspect.isclass(member) else member
    if function is None:
        bases = ", ".join(each.__name__ for each in member.__bases__)
        return f"```text\nclass {title}({bases})\n```" if issubclass(member, Exception) else ""
    [node] = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    result = "" if inspect.isclass(member) else f" -> {ast.unparse(node.returns)}"
    line = "await " * inspect.iscoroutinefunction(function) + f"{title}({ast.unparse(node.args)})"
    line = re.sub(r"(?<=\S)=", " = ", line) + result
    unbroken = re.sub(r" (?!\w+:|\*)", "\0", line)  # so that it wraps only between parameters
    wrapped = textwrap.fill(unbroken, 96, subsequent_indent="    ", break_long_words=False)
    return "```text\n{}\n```".format(wrapped.replace("\0", " "))


def _markdown(member):
    """From a docstring in numpydoc's layout."""
    text = re.sub(r"(?<![\w(/])docs/(\w+\.md)", r"[\1](\1)", inspect.getdoc(member))
    opening, *rest = re.split(r"^(\w+)\n-+\n", text, flags=re.M)
    parts = [_with_examples(opening)]
    for heading, body in zip(rest[::2], rest[1::2], strict=True):
        entries = re.findall(r"^(\S.*)\n((?: +.*\n?)+)", body, re.M)
        if entries and heading != "Examples":
            rows = [(f"`{name}`", " ".join(meaning.split())) for name, meaning in entries]
            parts.append(_table([heading.removesuffix("s"), "Meaning"], rows))
        else:
            parts.append(_with_examples(body))
    return "\n\n".join(parts)


def _with_examples(text):
    return re.sub(r"^>>>.*(?:\n.+)*", r"```pycon\n\g<0>\n```", text.strip(), flags=re.M)


def _paragraphs(text):
    return [" ".join(each.split()) for each in text.split("\n\n")]


def _table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in escaped)


if __name__ == "__main__":
    for file, page in PAGES.items():
        (ROOT / "docs" / file).write_text(page(), encoding="utf-8")
