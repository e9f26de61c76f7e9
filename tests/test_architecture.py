"""Imports run one way, and each library stays in its own package."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys

from prism_safe.numerics import tolerances
from prism_safe.numerics.kernel_cache import kernel_sources
from tests.surface import ENVIRONMENT, ROOT

LAYERS = re.findall(r"^\| (`\w+/`[^|]*)\|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
MOST_POSITIONAL_ARGUMENTS, MOST_FILES = 6, 15
HOMES = {
    "lark": "language",
    "stormpy": "storm",
    "z3": "synthesis",
    "highspy": "synthesis",
    "gymnasium": "gym",
    "distributed": "sweep",
    "click": "cli",
    "rich": "support",
}


def imports():
    """Each module with all that it imports: also late, or by naming it in a string."""
    paths = [
        path for path in (ROOT / "prism_safe").rglob("*.py") if path != ROOT / "prism_safe" / "__init__.py"
    ]
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in paths
    }
    found = {}
    for module, path in modules.items():
        found[module] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in modules else node.module for name in names}
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                found[module] |= {node.value.partition(":")[0]} & modules.keys() - {module}
    return found


def layer(module):
    package = module.split(".")[1].replace("__main__", "cli")
    (rank,) = [rank for rank, names in enumerate(LAYERS) if f"`{package}/`" in names]
    return rank


def test_imports_point_up_the_table_of_layers():
    found = imports()
    ours = {
        module: {name for name in names if name.startswith("prism_safe.")} for module, names in found.items()
    }
    assert [(module, name) for module in ours for name in ours[module] if layer(name) > layer(module)] == []
    graphlib.TopologicalSorter(ours).prepare()  # raises on a cycle


def test_a_module_that_a_string_names_counts_as_imported():
    assert "prism_safe.storm.explorer" in imports()["prism_safe.building.prism.build"]


def test_no_folder_has_many_files():
    folders = {path.parent for path in (ROOT / "prism_safe").rglob("*.py")}
    assert [folder.name for folder in folders if len(list(folder.glob("[!_]*.py"))) > MOST_FILES] == []


def test_each_library_has_one_home():
    uses = {
        (name.split(".")[0], module.split(".")[1]) for module, names in imports().items() for name in names
    }
    assert {use for use in uses if use[0] in HOMES} == {*HOMES.items(), ("highspy", "planning")}


def test_verification_shares_no_code_with_synthesis():
    found, waiting, used = imports(), ["prism_safe.verification.verdict"], set()
    while waiting:
        used.add(module := waiting.pop())
        waiting += found.get(module, set()) - used
    assert "prism_safe.model.mdp" in used
    forbidden = ("synthesis", "planning", "certificates", "product", "numerics.graph", "numerics.kernel")
    assert [module for module in used if module.removeprefix("prism_safe.").startswith(forbidden)] == []


def test_help_imports_no_heavy_library():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "prism_safe", "--help"],
        capture_output=True,
        text=True,
        env=ENVIRONMENT,
    )
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numba", "scipy", "z3", "stormpy", "highspy"}


def nodes(kind):
    """Each file of the package with each of its syntax nodes of a kind."""
    for path in sorted((ROOT / "prism_safe").rglob("*.py")):
        yield from ((path, node) for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, kind))


def test_each_small_number_is_a_named_tolerance():
    small = [
        (path.name, node.lineno)
        for path, node in nodes(ast.Constant)
        if isinstance(node.value, float) and 0 < node.value < 0.01 and path.stem != "tolerances"
    ]
    assert small == []


def test_each_tolerance_is_used():
    used = {node.id for path, node in nodes(ast.Name) if path.stem != "tolerances"}
    assert {name for name in vars(tolerances) if name.isupper()} - used == set()


def test_no_call_has_a_long_row_of_positional_arguments():
    calls = [
        (path.name, node.lineno)
        for path, node in nodes(ast.Call)
        if len(node.args) > MOST_POSITIONAL_ARGUMENTS
        and ast.unparse(node.func) not in ("element", "together", "highs.addRows")  # lists, or not ours
    ]
    assert calls == []


def test_kernels_take_constants_only_from_the_files_that_key_their_cache():
    sources, borrowed = {path.stem for path in kernel_sources()}, set()
    for path in kernel_sources():
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        used = {
            name
            for k in vars(module).values()
            if hasattr(k, "py_func")
            for name in k.py_func.__code__.co_names
        }
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and used & {alias.name for alias in node.names}:
                borrowed.add(node.module.split(".")[-1])
    assert {"tolerances", "bellman"} <= borrowed <= sources


def test_the_modules_that_the_docs_name_exist():
    packages = "|".join(path.name for path in (ROOT / "prism_safe").iterdir() if path.is_dir())
    text = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    named = [ROOT / "prism_safe" / name for name in re.findall(rf"`((?:{packages})/[\w/]*)(?:\.py)?`", text)]
    assert len(named) > 40
    assert [path for path in named if not (path.is_dir() or path.with_suffix(".py").exists())] == []
