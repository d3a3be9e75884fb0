"""Every example in the README and the docs runs, page by page, in an empty folder.

Python runs as written, and so do the tutorials' commands. Other pages' commands may take minutes,
so each trains for one step, or has its plan checked with nothing measured. A few of the published
figures are measured again.
"""

import ast
import importlib.util
import re
import shlex
import sys
from pathlib import Path
from string import Template
from unittest import mock

import numpy as np
import pytest
import scipy.io
import yaml

from benchmarks.tradeoff import PANELS
from krosbl_torch.core.streams import seeded
from krosbl_torch.evaluation import board, comparison, figures, results
from krosbl_torch.files.scenario import load_scenario
from tests.commands import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES.remove(ROOT / "docs/study.md")  # tests/evaluation/test_study.py runs it, and checks more
TUTORIALS = ("tutorial.md", "solver.md")
SET_UP = re.compile(r"(pip|python3? -m (pip|venv)|git clone|cd|pytest|\. \.venv|\.ci/run)\b")
COMMAND = re.compile(r"(?:krosbl-|python )(train|evaluate|estimate)(?:\.py)?( .*|$)")
READING = re.compile(r"read_\w+\(\"(.+?)\"(?:, names=(\{.*?\}))?")
SHORT = {"train": ["fit.steps=1", "fit.held_out=1", "fit.batch_size=4", "model.layers=1"]}


def blocks(page):
    """Return each fenced block's language and text."""
    return re.findall(
        r"^```(\S*)[^\n]*\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    namespace, variables, saved = {"__name__": "__main__"}, {}, []
    try:
        for language, text in blocks(page):
            if named := re.match(r"# (\w+\.(py|yaml))\n", text):
                saved.append(Path(named[1]))
                saved[-1].write_text(text, "utf-8")
            elif language == "python":
                for path, names in READING.findall(text):
                    make_up_file(path, ast.literal_eval(names or "{}"), {})
                exec(compile(text, page.name, "exec"), namespace)
            elif language == "bash":
                for line in re.split(r"\n|&&", text.replace("\\\n", " ")):
                    shell(line, variables, in_full=page.name in TUTORIALS)
    finally:
        for path in saved:
            sys.modules.pop(path.stem, None)


def shell(line, variables, in_full):
    words = shlex.split(Template(line).safe_substitute(variables), comments=True)
    line = shlex.join(words)
    if not words or SET_UP.match(line):
        return
    if len(words) == 1 and "=" in line:
        variables.update([words[0].split("=", 1)])
    elif command := COMMAND.fullmatch(line):
        run_command(command[1], shlex.split(command[2]), in_full)
    elif words[:2] == ["tensorboard", "--logdir"]:
        assert not in_full or any(Path(words[2]).rglob("events.out.tfevents.*"))
    elif words[:2] == ["python", "-m"]:
        assert importlib.util.find_spec(words[2])
    else:
        assert (ROOT / words[0]).is_file(), f"nothing runs the line {line}"


def run_command(name, arguments, in_full):
    if "--help" in arguments:
        with pytest.raises(SystemExit, match=r"^0$"):
            run(name, *arguments)
    elif in_full:
        run(name, *arguments)
    else:
        make_up_input(arguments)
        with (
            mock.patch.object(comparison, "measure", return_value={"nmse": np.ones(1)}),
            mock.patch.object(results, "_bootstrap", return_value=np.ones(3)),
            mock.patch.object(figures, "write"),
            mock.patch.object(board, "write"),
            mock.patch("os.fsync"),
        ):
            run(name, *arguments, *SHORT.get(name, []))


def make_up_input(arguments):
    keys = dict(a.removeprefix("data.").split("=", 1) for a in arguments if "=" in a)
    if path := keys.get("input", keys.get("path")):
        names = {key[6:]: name for key, name in keys.items() if key.startswith("names.")}
        shapes = {key: yaml.safe_load(value) for key, value in keys.items() if "_shape" in key}
        make_up_file(path, names, shapes)


def make_up_file(path, names, shapes):
    """Write the file of pilots or channels that an example takes its reader to have."""
    if Path(path).exists():
        return
    data = {"irs_shape": 12, "ms_shape": 2, "bs_shape": 4, "K_I": 20, "K_P": 3, "pilots": "dft"}
    data |= {"P_ms": 1, "P_bs": 1, "users": 5} | shapes
    draw = load_scenario(data).draw(5, seeded(0, "test"))
    arrays = dict(zip(("Y", "X", "Theta"), draw.at(30), strict=False))
    arrays |= {"H_bs": draw.channels.H_bs, "H_ms": draw.channels.H_ms}
    if not path.endswith(".mat"):
        np.savez(path, **{names.get(name, name): array.numpy() for name, array in arrays.items()})
        return
    variables = {}
    for name, array in arrays.items():
        struct, _, field = names.get(name, name).rpartition(".")
        in_matlab = array.permute(2, 3, 1, 0) if name == "Y" else array.movedim(0, -1)
        (variables.setdefault(struct, {}) if struct else variables)[field] = in_matlab.numpy()
    scipy.io.savemat(path, variables)


@pytest.mark.parametrize(
    ("channels", "method"),
    [
        ("the paper's grid", "unfolded"),
        ("the paper's grid", "svd"),
        ("clustered links", "auto"),
        ("rich links", "unfolded-spectra"),
    ],
)
@pytest.mark.filterwarnings("ignore::krosbl_torch.KroSBLWarning")
def test_a_published_median_is_what_its_benchmark_measures(channels, method):
    page = (ROOT / "docs/speed.md").read_text("utf-8").replace("−", "-")
    published = re.search(rf"^\| {channels} \| `{method}` \|.* / (\S+) \|$", page, re.MULTILINE)[1]
    data, count, _ = PANELS[channels]
    (result,) = comparison.compare([method], data=data, snr_db=20, channels=count, by_layer=False)
    assert result.summary("nmse", "median").value == pytest.approx(float(published), abs=0.2)
