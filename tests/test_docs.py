"""The manual's examples and the notebooks run, and the files that it names exist."""

import ast
import functools
import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tensir_jax as tj

ROOT = Path(__file__).parents[1]


def blocks(page, language="python"):
    """`python` blocks run. `py` blocks are fragments, or too slow to run."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def lines_with_nan(text):
    return [line for line in text.splitlines() if re.search(r"\bnan\b", line, re.IGNORECASE)]


def test_a_printed_nan_is_noticed():
    printed = ["[-1.5  nan]", "{'beta': Array(nan, dtype=float64)}", "k = 2 ± NaN", "-nan"]
    assert lines_with_nan("\n".join([*printed, "3 nanoseconds, dominant"])) == printed


PAGES = [pytest.param(ROOT / "README.md", id="README.md")] + [
    pytest.param(page, id=page.name, marks=pytest.mark.slow)
    for page in sorted((ROOT / "docs").glob("*.md"))
    if blocks(page)
]


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_of_a_page_run(page, tmp_path):
    program = "\n".join(blocks(page))
    assert "tensir_jax" in program
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert lines_with_nan(done.stdout) == []


MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGE = ROOT / "tensir_jax"
OUTPUT_FOLDERS = {"study/"}
"""Written by the command line, and no part of the source."""


@pytest.mark.parametrize("page", [p for p in MANUAL if blocks(p, "py")], ids=lambda page: page.name)
def test_the_fragments_of_a_page_compile_and_fit_the_signatures(page):
    tree = ast.parse("\n".join(blocks(page, "py")))
    compile(tree, page.name, "exec")
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        if re.fullmatch(r"tj(\.\w+)+", name := ast.unparse(call.func)):
            function = functools.reduce(getattr, name.split(".")[1:], tj)
            inspect.signature(function).bind(
                *call.args, **{each.arg: None for each in call.keywords}
            )


def source_paths(text):
    """The Python files and the folders that a text names in backticks."""
    return set(re.findall(r"`(\w[\w/]*(?:\.pyi?|/))`", text)) - OUTPUT_FOLDERS


def exists(path):
    """A path starts at the repository or the package. A bare file name may be in any folder."""
    if "/" not in path:
        return any(PACKAGE.rglob(path))
    return (ROOT / path).exists() or (PACKAGE / path).exists()


def test_every_source_path_in_the_manual_exists():
    named = {(page.name, path) for page in MANUAL for path in source_paths(page.read_text())}
    assert ("paper.md", "methods/uniformization/algorithms.py") in named
    assert sorted(each for each in named if not exists(each[1])) == []


def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)\)", MANUAL[0].read_text()))
    assert linked == {page.name for page in MANUAL[1:]}


NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def text_outputs(notebook):
    """What the cells of a notebook in JSON printed or showed as text, apart from warnings."""
    outputs = [each for cell in json.loads(notebook)["cells"] for each in cell.get("outputs", [])]
    printed = [each["text"] for each in outputs if each.get("name") == "stdout"]
    shown = [each["data"].get("text/plain", "") for each in outputs if "data" in each]
    return "\n".join("".join(lines) for lines in printed + shown)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_shows_its_pictures_and_no_nan_when_opened(path):
    assert '"image/png"' in path.read_text()
    assert text_outputs(path.read_text())
    assert lines_with_nan(text_outputs(path.read_text())) == []


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_at_reduced_size(path, shared, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    data = str(shared / "data" / "austria-covid19.csv")
    environment = {**os.environ, "TENSIR_SMALL": "1", "AUSTRIA_CSV": data}
    environment["DUSP1_CSV"] = str(shared / "data" / "cells" / "DUSP1_Dex_100nM_Rep1_Rep2.csv")
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=str(tmp_path), env=environment)
    assert '"image/png"' in nbformat.writes(notebook)
    assert lines_with_nan(text_outputs(nbformat.writes(notebook))) == []
