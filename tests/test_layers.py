import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import fdotinv

ROOT = Path(fdotinv.__file__).parent
BASE = {"errors", "parallel", "threads", "memory"}
MAY_IMPORT = {
    "solvers": set(),
    "geometry": BASE | {"backend", "solvers.operators"},
    "priors": BASE | {"backend", "geometry", "solvers.operators"},
    "physics": BASE | {"backend", "geometry", "solvers.operators", "noise"},
    "engine": BASE | {"geometry", "physics", "priors", "solvers", "noise", "result"},
    "report": BASE | {"geometry", "io.plain", "result", "__version__"},
    "io": BASE | {"geometry", "report", "result", "__version__"},
}


def imports(path):
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    allowed = tuple(f"fdotinv.{name}." for name in {layer, *MAY_IMPORT[layer]})
    found = {(path.name, name) for path in (ROOT / layer).rglob("*.py") for name in imports(path)}
    assert found
    assert not {
        pair for pair in found if pair[1].startswith("fdotinv") and not f"{pair[1]}.".startswith(allowed)
    }
    assert not {pair for pair in found if pair[1].startswith(("firedrake", "petsc4py"))}


def test_the_package_its_help_and_its_solvers_do_not_load_firedrake(child_environment):
    script = """
import sys, fdotinv, fdotinv.cli
fdotinv.cli.parser().format_help()
assert abs(fdotinv.mlsqr([[2.0]], [4.0]).solution[0] - 2) < 1e-12
fdotinv.load_result, fdotinv.Optodes, fdotinv.Tissue, fdotinv.TotalVariation
assert not {"firedrake", "petsc4py", "mpi4py"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=child_environment)
