"""Runs every Python example of the README and the manual, and every notebook."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest

import stagestruct as ss

ROOT = Path(__file__).parent.parent
_BLOCK = re.compile(r"(<!-- not run: [^\n]*-->\n)?```python\n(.*?)```", re.DOTALL)


def examples(page):
    return [code for excuse, code in _BLOCK.findall(page.read_text(encoding="utf-8")) if not excuse]


@pytest.fixture
def run(tmp_path, monkeypatch):
    def blocks(name, sources):
        namespace = {"__name__": "__main__"}
        for source in sources:
            exec(compile(source, name, "exec"), namespace)

    monkeypatch.chdir(tmp_path)
    yield blocks
    plt.close("all")


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if examples(page)
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_examples_run(page, run):
    run(page.name, examples(page))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_on_small_grids_and_is_stored_with_its_pictures(path, run):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    assert path.stat().st_size < 500_000
    run(
        path.name,
        [re.sub(r"^CELLS = \d+", "CELLS = 9", cell.source, flags=re.MULTILINE) for cell in cells],
    )


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: stagestruct\.(\w+)", (ROOT / "docs/reference.md").read_text())
    assert set(ss.__all__) <= set(listed)


def test_importing_turns_on_64_bits_and_leaves_matplotlib_alone():
    code = (
        "import sys, jax, stagestruct; print(jax.numpy.ones(1).dtype, 'matplotlib' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "float64",
        "False",
    ]
