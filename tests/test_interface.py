"""The promises to users' programs, and the shape of the package."""

import argparse
import ast
import dataclasses
import inspect
import re
from pathlib import Path

import fastsb
from fastsb._cli.parser import build_parser

LAYERS = [
    "_cli",
    "_files _batch",
    "_io",
    "_reconstruct _solver",
    "_calibration _problem _noise _bregman",
    "_operators",
    "_kernels _fft _team",
]


def call(name, function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(parameters)}"


def python_interface():
    for name in sorted(set(fastsb.__all__) - {"__version__"}):
        value = getattr(fastsb, name)
        if not inspect.isclass(value) or value is fastsb.Solver:
            yield call(name, value)
        if inspect.isclass(value):
            yield f"class {name}({value.__base__.__name__})"
            fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            for member in sorted(member for member in {*fields, *vars(value)} if member[0] != "_"):
                method = getattr(value, member, None)
                is_method = inspect.isfunction(method) or inspect.ismethod(method)
                yield call(f"{name}.{member}", method) if is_method else f"{name}.{member}"
    for number in (1, 2, 3):
        yield f"Settings.paper({number}) = {fastsb.Settings.paper(number)}"


def command_interface(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from command_interface(command)
        else:
            value = "" if action.nargs == 0 else "|".join(map(str, action.choices or ["VALUE"])) + (action.nargs or "")
            yield " ".join(filter(None, [parser.prog, *action.option_strings, value]))


def test_the_public_interface_is_the_pinned_one():
    pinned = Path(__file__).with_name("interface.txt").read_text().splitlines()
    assert [*python_interface(), *command_interface(build_parser())] == pinned


def test_the_api_page_has_every_name_and_signature():
    page = Path(__file__).parent.parent.joinpath("docs", "api.md").read_text(encoding="utf-8")
    for line in python_interface():
        if re.match(r"\w+\(", line):
            assert f"`{line}`" in page
        elif not line.startswith(("Settings.", "Options.")):
            assert re.search(rf"`{re.sub(r'^class |^[A-Za-z]+[.]|[(].*', '', line)}[`(]", page), line


def test_imports_point_downwards():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    package = Path(fastsb.__file__).parent
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if own in depth and isinstance(node, ast.ImportFrom) and node.module.startswith("fastsb"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert depth.get(name, len(LAYERS)) >= depth[own], f"{path} imports {name}"
