"""Every example, and every code block of the manual, runs."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

from sparsegnep.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These install things or need a cluster, so they cannot run inside the tests.
ELSEWHERE = ("make", "pip", "sbatch", "mpiexec", "asv", "export", "source")


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for folder in ("examples", "tests/samples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, checkout):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert "://" in target or (page.parent / target).exists(), target
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("sweep.toml").write_text(code)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program in ELSEWHERE or (program == "sparsegnep" and main(arguments) == 0), (
                    line
                )


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_example(script, capsys, tmp_path, monkeypatch):
    picture = tmp_path / "picture.png"
    monkeypatch.setattr("sys.argv", [str(script), str(picture)])
    runpy.run_path(str(script), run_name="__main__")
    assert "An equilibrium" in capsys.readouterr().out
    assert picture.exists() == (ROOT / "docs" / f"{script.stem}.png").exists()
