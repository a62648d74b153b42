"""The programs of docs/in-your-code.md, which need libraries that you install yourself."""

import pytest
from processes import ROOT, python, snippets


@pytest.mark.parametrize("number", range(len(snippets(ROOT / "docs/in-your-code.md", "python"))))
def test_program_runs(number, tmp_path):
    (tmp_path / "program.py").write_text(snippets(ROOT / "docs/in-your-code.md", "python")[number])
    python("program.py", cwd=tmp_path)
