"""Imports point only down the package's layers."""

import ast
import subprocess
import sys
from pathlib import Path

import krosbl_torch

PACKAGE = Path(krosbl_torch.__file__).parent
TOP_DOWN = ["cli", "api", "evaluation", "training", "estimation", "baselines", "models"]
TOP_DOWN += ["result", "summary", "plots", "files", "simulation", "physics", "sbl", "core"]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                names = [*getattr(node, "module", "").split("."), *alias.name.split(".")]
                if "krosbl_torch" in names[:2]:
                    yield names[names.index("krosbl_torch") + 1]


def test_imports_point_downward():
    edges = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), part)
        for path in PACKAGE.rglob("*.py")
        if path != PACKAGE / "__init__.py"
        for part in imported_parts(path)
    }
    assert ("models", "sbl") in edges
    assert ("physics", "sbl") not in edges
    upward = [(a, b) for a, b in edges if TOP_DOWN.index(a) > TOP_DOWN.index(b)]
    assert upward == [("models", "estimation")]  # a network's `forward` calls the pipeline


def test_importing_the_package_loads_no_framework():
    heavy = {"lightning", "hydra", "matplotlib", "scipy.io", "h5py", "sionna"}
    code = f"import sys, krosbl_torch as k; k.files, k.Site; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
