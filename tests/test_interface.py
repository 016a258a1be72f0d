"""The promises to users' programs, and the shape of the package."""

import argparse
import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import fastsb
from fastsb._cli.parser import build_parser

LAYERS = [
    "__init__ __main__",
    "_cli",
    "_folders",
    "_calls",
    "_solver",
    "_pipeline",
    "_method",
    "_simulation",
    "_calibration",
    "_operators",
    "_kernels",
    "_result",
    "_io _pictures",
    "_settings _metrics _coils",
    "_checks",
    "_runtime",
    "_types _version _migrations _findings",
]


def call(name, function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature(parameters)}"


def is_promised(owner, member):
    """A scan and a frame are plain data, with more fields than their docstrings promise."""
    if owner in (fastsb.Scan, fastsb.Frame) and member not in ("kspace", "crop"):
        return re.search(rf"^(\w+, )?{member}(, \w+)?$", inspect.getdoc(owner), re.MULTILINE) is not None
    return member[0] != "_"


def python_interface():
    for name in sorted(set(fastsb.__all__) - {"__version__"}):
        value = getattr(fastsb, name)
        if not inspect.isclass(value) or value is fastsb.Solver:
            yield call(name, value)
        if inspect.isclass(value):
            yield f"class {name}({value.__base__.__name__})"
            fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            for member in sorted(name for name in {*fields, *vars(value)} if is_promised(value, name)):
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


def parameters(text):
    """Those that may be passed by position, and the others; each as its name and its default, or None."""
    listed = ast.parse(f"def f({text}: pass").body[0].args
    defaults = [None] * (len(listed.args) - len(listed.defaults)) + listed.defaults
    return [
        [(name.arg, default and ast.unparse(default)) for name, default in zip(*pair, strict=True)]
        for pair in ((listed.args, defaults), (listed.kwonlyargs, listed.kw_defaults))
    ]


def takes_the_same_calls(now, released):
    (positional, keywords), (old_positional, old_keywords) = parameters(now), parameters(released)
    old, new = dict(old_positional + old_keywords), dict(positional + keywords)
    return (
        list(dict(positional))[: len(old_positional)] == list(dict(old_positional))
        and all(name in new and default in (None, new[name]) for name, default in old.items())
        and all(default is not None for name, default in new.items() if name not in old)
    )


def extends(now, released):
    """A call may gain optional arguments and defaults, a choice more values, and a flag more spellings."""
    if not released.startswith("fastsb"):
        # The values of Settings.paper(1) read like the defaults of a call.
        (name, listed), (old_name, old_listed) = (line.rpartition("(")[::2] for line in (now, released))
        is_call = bool(old_name) and not released.startswith("class ")
        return is_call and name == old_name and takes_the_same_calls(listed, old_listed)
    words = now.replace("|", " ").split()
    return now.split()[:2] == released.split()[:2] and set(released.replace("|", " ").split()) <= set(words)


@pytest.mark.parametrize(
    ("now", "is_compatible"),
    [
        ("f(a, b=None, c=1, *, d=2)", True),
        ("f(a, b, c=1, e=0, *, g=3, d=2)", True),
        ("f(a, c=1, *, d=2)", False),
        ("f(a, b, c=1)", False),
        ("f(a, e, c=1, *, d=2)", False),
        ("f(b, a, c=1, *, d=2)", False),
        ("f(a, b, *, c=1, d=2)", False),
        ("f(a, b, c=5, *, d=2)", False),
        ("f(a, b, c, *, d=2)", False),
        ("f(a, b, c=1, *, d=2, e)", False),
        ("g(a, b, c=1, *, d=2)", False),
    ],
)
def test_what_counts_as_a_break(now, is_compatible):
    assert extends(now, "f(a, b, c=1, *, d=2)") == is_compatible


def test_what_was_released_is_still_there():
    current = [*python_interface(), *command_interface(build_parser())]
    for released in Path(__file__).with_name("interface.txt").read_text().splitlines():
        assert released in current or any(extends(line, released) for line in current), released


def test_the_api_page_has_every_name_and_signature():
    page = Path(__file__).parent.parent.joinpath("docs", "api.md").read_text(encoding="utf-8")
    for line in python_interface():
        if re.match(r"\w+\(", line):
            assert f"`{line}`" in page
        elif not line.startswith(("Settings.", "Options.")):
            assert re.search(rf"`{re.sub(r'^class |^[A-Za-z]+[.]|[(].*', '', line)}[`(]", page), line


def imported_modules(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        assert node.level == 0, "imports are absolute"
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return []


def test_every_module_has_a_layer_and_imports_point_downwards():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    package = Path(fastsb.__file__).parent
    for path in package.rglob("*.py"):
        own = depth[path.relative_to(package).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for module in imported_modules(node):
                if module.startswith("fastsb."):
                    assert depth[module.split(".")[1]] >= own, f"{path} imports {module}"
