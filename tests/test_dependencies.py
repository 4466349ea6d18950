import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
DISTRIBUTIONS = {"libsbml": "python_libsbml", "mpl_toolkits": "matplotlib"}
"""For the modules that are not named after theirs."""


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = [*project["dependencies"], *project["optional-dependencies"]["sbml"]]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in needed}
    imported = set()
    for path in (ROOT / "tensir_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    others = imported - sys.stdlib_module_names - {"tensir_jax"}
    assert "jax" in others
    assert {DISTRIBUTIONS.get(name, name) for name in others} <= declared
