"""What goes into a paper: curves over seeds, figures for print, and LaTeX."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from scipy.spatial.distance import pdist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from krosbl_torch import KroSBLError
from krosbl_torch.evaluation import Result, compare, comparison, figures, tables
from krosbl_torch.evaluation.entries import read_entries
from krosbl_torch.models.checkpoints import model_path, read_checkpoint, write_checkpoint
from tests.helpers import scalars

pytestmark = pytest.mark.usefixtures("in_tmp_path")

TINY = {"irs_shape": 8, "bs_shape": 4, "ms_shape": 2, "pilots": "dft", "angles": "continuous"}


def result(label, K_I, level_db, **about):
    metrics = {"nmse": np.full(2, 10 ** (level_db / 10))}
    if K_I == 8:
        metrics |= {"layers": np.array([1, 2]), "nmse_by_layer": metrics["nmse"][:, None] * [10, 1]}
    return Result(label, 10, {"K_I": K_I}, metrics, "", **about)


def test_runs_are_grouped_by_what_their_recipes_say():
    def recipe(layers, seed):
        return {"model": {"layers": layers, "rule": "svd"}, "seed": seed}

    checkpoint = read_checkpoint(model_path("unfolded"))
    recipes = {"a2": recipe(5, 0), "a10": recipe(9, 0), "a11": recipe(5, 1), "b": {}}
    for name, each in (recipes | {"c0": recipe(7, 0), "c1": recipe(7, 0)}).items():
        write_checkpoint(f"{name}.ckpt", checkpoint | {"recipe": each})

    def labels(*methods):
        return [(entry.label, entry.run[:-5]) for entry in read_entries(methods, "double")]

    assert labels("*.ckpt") == [
        *[("model.layers=5", "a2"), ("model.layers=5", "a11"), ("model.layers=9", "a10")],
        *[("b.ckpt", "b"), ("c0.ckpt", "c0"), ("c1.ckpt", "c1")],  # copies are not seeds
    ]
    assert labels("a*[12].ckpt") == [("a*[12].ckpt", "a2"), ("a*[12].ckpt", "a11")]
    assert labels({"method": "a1?.ckpt", "label": "ours"})[0] == ("ours, model.layers=9", "a10")
    with pytest.raises(KroSBLError, match="give each a label"):
        labels("a*.ckpt", "a1*.ckpt")


def test_seeds_become_one_curve_with_their_spread_in_every_report(tmp_path):
    results = [
        result("net", K_I, -K_I + step * K_I / 4, run=str(step), parameters=77)
        for K_I in (4, 8)
        for step in (-1, 0, 1)
    ]
    results += [result("@x\n$\\frac{$", K_I, 0) for K_I in (4, 8)]
    comparison.report(tmp_path, results, ["nmse"])
    assert re.search(r"net \(3 seeds\) +2 +77 +-4.0 ± 1.0 .* -8.0 ± 2.0\n", tables.text(results))
    latex = Path("results.tex").read_text("utf-8")
    assert r"net (3 seeds) & 2 & 77 & $-$4.0 $\pm$ 1.0 & $-$8.0 $\pm$ 2.0 \\" in latex
    assert r"$K_\mathrm{I}$=8" in latex
    run = scalars(tmp_path / "tensorboard/net")
    assert run["against_K_I/SNR_10_dB/nmse"] == pytest.approx({4: -4, 8: -8})
    assert run["against_K_I/SNR_10_dB/nmse_spread"] == pytest.approx({4: 1, 8: 2})
    assert run["against_layer/K_I_8_SNR_10_dB/nmse"] == pytest.approx({1: 2, 2: -8})
    assert run["against_layer/K_I_8_SNR_10_dB/nmse_spread"] == pytest.approx({1: 2, 2: 2})
    assert EventAccumulator("tensorboard").Reload().Tags()["images"] == ["comparison", "layers"]

    assert Path("comparison.png").read_bytes().startswith(b"\x89PNG")
    for name in ("comparison.pdf", "layers.pdf", "panels/layers.pdf", "panels/nmse.pdf"):
        pdf = Path(name).read_bytes()
        assert b"/FontFile2" in pdf
        assert b"/Type3" not in pdf
    assert b"/MediaBox [ 0 0 252 " in pdf  # 3.5 inches


def test_variants_get_colours_that_differ_plainly(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    labels = ["model.rule=svd", "unfolded-spectra", "model.rule=fixed-point", "auto", "ours"]
    drawn = figures.write(Path(), [result(label, 4, 0) for label in labels], ["nmse"], [])
    colours = np.array([to_rgb(line.get_color()) for line in drawn["comparison"].axes[0].lines])
    assert pdist(colours).min() > 0.3


def test_a_label_stays_text_in_latex():
    tables.write_latex(Path("a.tex"), [result("[\\input{a_b}%&$#^~<--\n", 4, 0)], ["nmse"])
    assert (
        r"{[}\textbackslash{}input\{a\_b\}\%\&{\char36}\#"
        r"\textasciicircum{}\textasciitilde{}\textless{}{-}{-}  & 2 & 0.0 \\"
    ) in Path("a.tex").read_text()


def test_the_bound_says_what_it_bounds_and_is_infinite_with_too_few_settings():
    results = compare(["crb"], data=TINY, vary={"K_I": [2, 12]}, snr_db=20, channels=3)
    assert results[0].summary() == (np.inf,) * 3
    assert re.search(r"crb \(.*unbiased.*\) +3 +inf / +inf +-\d", tables.text(results))


def test_the_net_rate_pays_for_the_pilots():
    sweep = {"vary": {"K_I": [10, 30]}, "coherence": 150}
    some, all_pilots = compare(["ls"], data=TINY, snr_db=20, channels=2, **sweep)
    assert some.metrics["net_rate"] == pytest.approx(0.6 * some.metrics["rate"])
    assert all_pilots.metrics["rate"].all()
    assert not all_pilots.metrics["net_rate"].any()
