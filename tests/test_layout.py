"""Who may import whom."""

import ast
import importlib.util
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parent.parent / "casa_dobclean"
CASA = {"casaconfig", "casadata", "casashell", "casatasks", "casatools"}
NUMBERS = {"numpy", "scipy"}
# Data goes one way, so a part may import only those before it.
FLOW = [
    "errors", "core", "operators", "dobclean", "deconvolve", "calibrate", "uvfits", "casa", "data", "parallel",
    "imaging", "products", "report", "task", "interface", "cli", "__init__",
]  # fmt: skip
NEVER = {"uvfits": {".deconvolve"}, "casa": {".deconvolve"}, "deconvolve": {".errors"}}
LIBRARIES = {
    "casa": CASA | {"katbeam"},
    "imaging": {"tqdm"},
    "parallel": {"dask", "distributed"},
    "report": {"matplotlib"},
    "interface": {"threadpoolctl"},
    "cli": {"casa_dobclean"},
}


def imports(path):
    """Top-level names of what a file imports; our own parts start with a dot."""
    package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            origin = getattr(node, "level", 0) * "." + (getattr(node, "module", "") or "")
            for alias in node.names:
                name = f"{importlib.util.resolve_name(origin, package)}.{alias.name}" if origin else alias.name
                top, *rest = name.split(".")
                yield f".{rest[0]}" if top == PACKAGE.name and rest else top


@pytest.mark.parametrize("part", sorted({path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}))
def test_each_part_imports_only_what_it_may(part):
    name = part.removesuffix(".py")
    ours = {f".{earlier}" for earlier in FLOW[: FLOW.index(name) + 1]} - NEVER.get(name, set())
    allowed = ours | NUMBERS | LIBRARIES.get(name, set()) | sys.stdlib_module_names | {".__version__"}
    for path in [PACKAGE / part] if name != part else (PACKAGE / part).rglob("*.py"):
        assert set(imports(path)) - allowed == set(), path
