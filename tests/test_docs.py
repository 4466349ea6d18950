"""The manual's examples and the notebooks run."""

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
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=str(tmp_path), env=environment)
    assert '"image/png"' in nbformat.writes(notebook)
