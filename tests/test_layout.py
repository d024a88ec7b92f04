import ast
from pathlib import Path

import jaxr0

SOURCE = Path(jaxr0.__file__).parent
# Each may import only from those before it.
ORDER = ["_core", "_data", "_model", "_dynamics", "_threshold", "_explore", "_inference", "_plots", "plot", "_cli"]


def packages_imported_by(path):
    """At the top level only: a result's `plot` method, and annotations, may look ahead."""
    depth = len(path.relative_to(SOURCE).parts)
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level and node.module.startswith("jaxr0._"):
            yield node.module.split(".")[1]


def test_imports_run_one_way():
    edges = {
        (package, imported)
        for package in ORDER
        for path in (SOURCE / package).rglob("*.py")
        for imported in packages_imported_by(path)
        if imported in ORDER
    }
    assert ("_inference", "_model") in edges
    assert [edge for edge in edges if ORDER.index(edge[0]) < ORDER.index(edge[1])] == []


def test_built_in_models_use_the_public_interface_only():
    paths = list((SOURCE / "models").glob("*.py"))
    assert paths and [name for path in paths for name in packages_imported_by(path)] == []
