import ast
import subprocess
import sys

import torchmaxmod
from tests.helpers import ROOT

TIERS = [
    {"errors"},
    {"common"},
    {"basis"},
    {"constraints", "qp"},
    {"families", "shaping"},
    {"problem", "kernels"},
    {"gp"},
    {"paths"},
    {"layers", "maxmod"},
    {"sampling"},
    {"models"},
    {"fitting"},
    {"__init__", "botorch", "sklearn", "plot"},
    {"ax"},
]
OUTSIDE = {"ax": "ax", "botorch": "botorch", "sklearn": "sklearn", "matplotlib": "plot", "daqp": "qp", "qpth": "qp"}


def imports():
    for path in (ROOT / "torchmaxmod").rglob("*.py"):
        part = path.relative_to(ROOT / "torchmaxmod").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((part, (prefix + alias.name).split(".")) for alias in node.names)


def test_imports_point_one_way():
    tier = {part: level for level, parts in enumerate(TIERS) for part in parts}
    for part, (package, *inner) in imports():
        if package == "torchmaxmod":
            assert inner[0] == part or tier[inner[0]] < tier[part], f"{part} imports {inner[0]}"
        assert OUTSIDE.get(package, part) == part or (package, part) == ("botorch", "ax"), f"{part} imports {package}"


def test_the_core_loads_no_adapters_library():
    script = "import sys, torchmaxmod; assert not {'botorch', 'matplotlib', 'qpth'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], cwd=ROOT).returncode == 0


def test_every_public_name_is_in_the_manual():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in torchmaxmod.__all__ if f"::: torchmaxmod.{name}\n" not in reference] == []
