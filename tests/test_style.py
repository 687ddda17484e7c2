"""The rules of plain code that a program can check. CONTRIBUTING.md has the rest."""

import ast
import re
from collections import defaultdict
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "stream_alloc"
TRUTH_NAME = re.compile(r"_?(is|has|was|were|had|can|may|takes)_")
ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div)


@pytest.fixture(scope="module")
def modules():
    files = sorted(SOURCE.rglob("*.py"))
    return {str(file.relative_to(SOURCE)): ast.parse(file.read_text()) for file in files}


def classes_of(module):
    return [node for node in ast.walk(module) if isinstance(node, ast.ClassDef)]


def is_truth_value(node):
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", "") in ("bool", "isinstance", "any", "all")
    if isinstance(node, ast.BoolOp):
        return all(map(is_truth_value, node.values))
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Not)
    name = getattr(node, "id", None) or getattr(node, "attr", "")
    return isinstance(node, ast.Compare) or bool(TRUTH_NAME.match(name))


def arithmetic_on_truth(module):
    for node in ast.walk(module):
        if isinstance(node, ast.BinOp | ast.AugAssign) and isinstance(node.op, ARITHMETIC):
            operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.value]
            if any(map(is_truth_value, operands)):
                yield node.lineno


def test_a_class_name_has_one_meaning(modules):
    homes = defaultdict(list)
    for path, module in modules.items():
        for each in classes_of(module):
            homes[each.name.lstrip("_")].append(path)
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


@pytest.mark.parametrize("line", ["n += a == b", "x = [y] * is_news", "s = 'a' * bool(t)"])
def test_arithmetic_on_a_truth_value_is_recognised(line):
    assert list(arithmetic_on_truth(ast.parse(line))) == [1]


def test_there_is_no_arithmetic_on_truth_values(modules):
    found = [f"{path}:{n}" for path, module in modules.items() for n in arithmetic_on_truth(module)]
    assert found == []


def test_every_module_and_class_says_what_it_is_for(modules):
    silent = [
        f"{path} {getattr(each, 'name', '')}"
        for path, module in modules.items()
        for each in (module, *classes_of(module))
        if not ast.get_docstring(each) and path != "__main__.py"
    ]
    assert silent == []
