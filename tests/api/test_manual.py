"""Run every example, and every `python` block of the README and the manual."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
name = lambda path: str(path.relative_to(ROOT))


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=name)
def test_example(example, tmp_path, monkeypatch, capsys):
    if "mujoco" in example.read_text():
        pytest.importorskip("mujoco.mjx")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
def test_code_blocks(page, tmp_path, monkeypatch):
    """A page's blocks share their variables. A solve that fails warns, which is an error here."""
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "page"}
    for block in blocks(page):
        exec(compile(block, name(page), "exec"), variables)
    assert len(variables) > 2


def test_only_what_needs_several_hosts_is_not_run():
    found = (re.findall(r"^```py\n(.*?)^```", page.read_text(), re.S | re.M) for page in PAGES)
    assert [block for own in found for block in own if "jax.distributed" not in block] == []


def headings(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {"", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    for path, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists() and (not section or section in headings(target)), (path, section)
