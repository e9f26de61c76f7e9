"""Imports run one way, and each library stays in its own package."""

import ast
import graphlib
import subprocess
import sys

from tests.surface import ENVIRONMENT, ROOT

LAYERS = [
    "errors",
    "spelling",
    "lifeline",
    "limits",
    "resources",
    "extras",
    "language",
    "mdp",
    "storm",
    "planning",
    "synthesis",
    "learning",
    "loading",
    "checking",
    "tables",
    "formats",
    "verification",
    "schedulers",
    "results",
    "options",
    "endings",
    "gym",
    "api",
    "summary",
    "explanations",
    "comparison",
    "report",
    "sweep",
    "cli",
    "__main__",
]
HOMES = {
    "lark": "language",
    "stormpy": "storm",
    "z3": "synthesis",
    "highspy": "synthesis",
    "gymnasium": "gym",
    "distributed": "sweep",
    "click": "cli",
    "rich": "cli",
}


def imports():
    """Each module with all that it imports, late imports included."""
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
    return found


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_point_up_the_table_of_layers():
    found = imports()
    ours = {
        module: {name for name in names if name.startswith("prism_safe.")} for module, names in found.items()
    }
    assert [(module, name) for module in ours for name in ours[module] if layer(name) > layer(module)] == []
    graphlib.TopologicalSorter(ours).prepare()  # raises on a cycle


def test_each_library_has_one_home():
    uses = {
        (name.split(".")[0], module.split(".")[1]) for module, names in imports().items() for name in names
    }
    assert {use for use in uses if use[0] in HOMES} == set(HOMES.items())


def test_verification_shares_no_code_with_synthesis():
    found, waiting, used = imports(), ["prism_safe.verification.verdict"], set()
    while waiting:
        used.add(module := waiting.pop())
        waiting += found.get(module, set()) - used
    assert "prism_safe.mdp.mdp" in used
    forbidden = ("synthesis", "planning", "mdp.certificate", "mdp.product", "mdp.exact", "mdp.graph")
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
