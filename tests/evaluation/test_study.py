"""The commands of docs/study.md, with less work, lead to the files that the page includes."""

import re
import shlex
from pathlib import Path

import pytest

from tests.commands import QUICK, ROOT, SMALL, run
from tests.helpers import read_csv

LESS = {"train": [*QUICK, "fit.steps=1"], "evaluate": [*SMALL, "channels=2", "by_layer=false"]}
LESS["evaluate"] += ["panels=[nmse]", "snr_db=10"]


@pytest.mark.usefixtures("in_tmp_path")
def test_a_multirun_leads_to_a_figure_and_a_table():
    page = (ROOT / "docs/study.md").read_text("utf-8")
    for command, line in re.findall(r"(?m)^python (\w+)\.py (.*)", page):
        less = {word.split("=")[0] for word in LESS[command]}
        run(command, *(w for w in shlex.split(line) if w.split("=")[0] not in less), *LESS[command])
    assert Path("runs/sweep", re.search(r"such as `(.*?)`", page)[1]).is_dir()
    figure, table = (Path(name).read_bytes() for name in re.findall(r"\{(runs/.*)\}", page))
    assert figure.startswith(b"%PDF")
    for label in ("model.rule=svd (3 seeds)", "model.rule=fixed{-}point (3 seeds)", "dsbl"):
        assert table.decode().count(f"\n{label} & 2 & ") == 1
    rows = [row for row in read_csv(Path("runs/study")) if row["method"] == "model.rule=svd"]
    assert len({row["run"] for row in rows}) == 3
    assert all(int(row["parameters"]) > 0 for row in rows)
