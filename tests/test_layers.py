"""The rules of docs/architecture.md, read off the source."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

import sparsegnep as sg

# Each may import only those before it.
LAYERS = [
    *(
        "annotations",
        "storage",
        "kernels",
        "ranks",
        "problem",
        "linalg",
        "kkt",
        "certify",
        "sensitivity",
        "autodiff",
        "games",
        "solver",
    ),
    *("flows", "runtime", "api", "saving", "analysis", "networks", "gallery", "batch", "cli"),
    *("pyomo", "__main__", "__init__"),
]
NUMERICAL = ("problem", "linalg", "kkt", "certify", "sensitivity", "solver", "flows")
ROOT = Path(sg.__file__).parent
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in ROOT.rglob("*.py")
}


def layer_of(path):
    return path.split("/")[0].removesuffix(".py")


@cache
def all_nodes(source):
    return list(ast.walk(ast.parse(source)))


def nodes(source, kind):
    return [node for node in all_nodes(source) if isinstance(node, kind)]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def imported(source):
    """The dotted names below the package."""
    names = [alias.name for node in nodes(source, ast.Import) for alias in node.names]
    for node in nodes(source, ast.ImportFrom):
        names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] for name in names if name.startswith("sparsegnep.")]


def upward_imports(path, source):
    own = LAYERS.index(layer_of(path))
    return [name for name in imported(source) if name[0] in LAYERS[own + 1 :]]


def private_reads(path, source):
    """Private names that this package does not define, on whatever object, `self` included."""
    defined = {"_replace", "_asdict", "_fields", "_exit"}  # of named tuples, and of os
    # Pyomo offers its plugins no public way to these.
    defined |= {
        "_args",
        "_capabilities",
        "_complementarity_type",
        "_options_string_to_dict",
        "_smap",
    }
    package = [text for other, text in SOURCES.items() if layer_of(other) == layer_of(path)]
    for text in [source, *package]:
        defined.update(re.findall(r"(?:def |^ +)(_\w+)(?:\(|:| =)", text, re.MULTILINE))
        for target in re.findall(r"^[^=\n]*self\._[^=\n]*(?:=|:)", text, re.MULTILINE):
            defined.update(re.findall(r"self\.(_\w+)(?:,|:| =)", target))
    read = [node.attr for node in nodes(source, ast.Attribute)]
    read += re.findall(r"attr\([^,]+, \"(\w+)\"", source)
    foreign = [name[-1] for name in imported(source) if name[0] != layer_of(path)]
    return [name for name in {*read} - defined | {*foreign} if is_private(name)]


def injections(path, source):
    """Ways round the order of imports: late imports, modules as values, a callback that solves."""
    found = re.findall(r"TYPE_CHECKING|ModuleType|sys\.modules|import_module\(.*sparsegnep", source)
    for function in nodes(source, ast.FunctionDef):
        found += imported(ast.unparse(function))
    found += re.findall(r"\b(?:solve|run|loop): Callable", source)
    return found if layer_of(path) in (*NUMERICAL, "games", "runtime") else []


def logic_on_text(path, source):
    shown = r"\.(?:message|note|notes|conflict|failure)\b"
    tested = [node.func.value for node in nodes(source, ast.Call) if _searches(node.func)]
    for node in nodes(source, ast.Compare):
        tested += [node.left, *node.comparators]
    texts = map(ast.unparse, tested)
    return [text for text in texts if re.search(rf"{shown}|(?:linear|elimination)\.name", text)]


def _searches(function):
    return getattr(function, "attr", "") in ("startswith", "endswith", "split", "find", "index")


def verdicts_outside_the_judge(path, source):
    given = re.findall(r"Stop\(\s*Status\.(?:SOLVED|INFEASIBLE|NOT_EQUILIBRIUM)", source)
    return [] if layer_of(path) == "certify" else given


def solver_heuristics_in_the_judge(path, source):
    names = imported(source) if layer_of(path) == "certify" else []
    return [name for name in names if "transforms" in name]


def unnamed_numbers(path, source):
    """In functions; and constants with no comment beside or above them."""
    if layer_of(path) not in NUMERICAL or path == "solver/result.py":
        return []
    found = [
        node.value
        for function in nodes(source, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float)
    ]
    bare = re.findall(r"^[^#\n]*\n([A-Z][A-Z_, ]* = \(?\d[^#\n]*)$", source, re.MULTILINE)
    return [value for value in found if value not in (0, 0.5, 1, 2, 3, 64)] + bare


def sums_past_the_interface(path, source):
    """Whole-vector reductions in the solver that do not go through `Across`."""
    calls = [ast.unparse(node.func) for node in nodes(source, ast.Call)]
    reductions = (
        r"(?<!across)(?<!pairs)(?<!ALONE)\.(?:sum|max|min|mean|median|any|all)$|linalg\.norm"
    )
    return [call for call in calls if layer_of(path) == "solver" and re.search(reductions, call)]


RULES = {  # each with a breach that it must find
    upward_imports: ("solver/a.py", "from sparsegnep.api import solve"),
    private_reads: ("solver/a.py", "size = game._aggregate.shape"),
    injections: ("solver/a.py", "def step():\n from sparsegnep.solver import loop"),
    logic_on_text: ("cli/a.py", "full = 'saved' in result.message"),
    verdicts_outside_the_judge: ("solver/a.py", "raise Stop(Status.SOLVED, '')"),
    solver_heuristics_in_the_judge: ("certify/a.py", "import sparsegnep.problem.transforms"),
    unnamed_numbers: ("solver/a.py", "def small(x):\n return x < 1e-9"),
    sums_past_the_interface: ("solver/a.py", "largest = point.x.max()"),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_source_keeps_the_rule(rule):
    assert rule(*RULES[rule])
    breaches = {path: found for path, text in SOURCES.items() if (found := rule(path, text))}
    assert not breaches
