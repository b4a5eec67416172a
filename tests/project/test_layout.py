import ast

from support import ROOT

LAYERS = [
    "cli",
    "drivers",
    "storage",
    "diagnostics",
    "training",
    "inference",
    "families",
    "networks",
    "routes",
    "baselines",
    "results",
    "records",
    "systems",
    "kernels",
    "execution",
    "model",
]


def test_imports_point_down_the_layers():
    upward = []
    for rank, layer in enumerate(LAYERS):
        for path in (ROOT / "src" / "prsmoother_jax" / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text())):
                parts = (getattr(node, "module", None) or "").split(".")
                if parts[0] == "prsmoother_jax" and set(parts[1:2]) & set(LAYERS[:rank]):
                    upward.append(f"{path.name} imports {node.module}")
    assert upward == []
