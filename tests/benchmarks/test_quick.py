import json
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "benchmarks"
SCRIPTS = [p for p in sorted(FOLDER.glob("*.py")) if "from_command_line" in p.read_text()]


@pytest.mark.parametrize(
    "script", [p for p in SCRIPTS if p.stem not in ("harness", "run")], ids=lambda p: p.stem
)
def test_the_quick_size_writes_its_tables(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "-o", str(tmp_path)])
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as ending:
        assert not ending.code
        if "Skipped" in (printed := capsys.readouterr().out):
            pytest.skip(printed)
    tables = [json.loads(path.read_text()) for path in tmp_path.glob("*.json")]
    assert tables and all(tables)
