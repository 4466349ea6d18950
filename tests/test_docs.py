"""The manual's examples and the notebooks run, and the files that it names exist."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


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


MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGE = ROOT / "tensir_jax"
OUTPUT_FOLDERS = {"study/"}
"""Written by the command line, and no part of the source."""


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


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_shows_its_pictures_when_opened(path):
    assert '"image/png"' in path.read_text()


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
