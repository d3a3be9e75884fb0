"""What goes into a paper: curves over seeds, figures for print, and LaTeX."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from scipy.spatial.distance import pdist
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from krosbl_torch import KroSBLError
from krosbl_torch.evaluation import Result, board, compare, comparison, figures, tables
from krosbl_torch.evaluation.entries import read_entries
from krosbl_torch.evaluation.results import charts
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

    Path("a3.ckpt").mkdir()  # TensorBoard's run for a checkpoint is such a folder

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
    assert run["comparison/1_nmse_against_K_I_at_SNR_10_dB"] == pytest.approx({4: -4, 8: -8})
    assert run["metrics_against_K_I/SNR_10_dB/nmse_spread"] == pytest.approx({4: 1, 8: 2})
    assert run["comparison/2_nmse_against_layer_at_K_I_8_SNR_10_dB"] == pytest.approx({1: 2, 2: -8})
    assert run["metrics_against_layer/K_I_8_SNR_10_dB/nmse_spread"] == pytest.approx({1: 2, 2: 2})
    images = EventAccumulator("tensorboard").Reload().Tags()["images"]
    assert images == ["figures/comparison", "figures/layers"]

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


def test_no_two_methods_share_a_colour():
    labels = [*figures.COLOURS, *(f"variant {number}" for number in range(30))]
    colours = figures._colours(labels)
    assert pdist([to_rgb(colours[label]) for label in labels]).min() > 0.1
    assert colours.items() >= figures.COLOURS.items()


def test_a_band_over_seeds_is_hatched_and_a_confidence_band_is_shaded(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    results = [result("net", 4, -seed, run=str(seed)) for seed in (0, 1)] + [result("svd", 4, 0)]
    figure = figures.write(Path(), results, ["nmse"], [])["comparison"]
    over_seeds, confidence = figure.axes[0].collections
    assert over_seeds.get_hatch()
    assert not len(over_seeds.get_facecolor())
    assert not confidence.get_hatch()
    assert len(confidence.get_facecolor())
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["net (2 seeds)", "svd", "95% confidence", "± 1 s.d. over seeds"]


def test_a_run_in_tensorboard_is_named_after_its_label():
    labels = ["runs/damp/best.ckpt", "model.rule=svd, model.layers=5", "SVD"]
    changed = {"svd": "svd (2)", "../a/*.ckpt": "a/_.ckpt", "/nul": "_nul", "é" * 200: "é" * 60}
    results = [result(label, 4, 0) for label in [*labels, *changed]]
    board.write(Path("board"), charts(results, "nmse"), {})
    runs = {file.parent.relative_to("board").as_posix() for file in Path().rglob("events.*")}
    assert runs == {*labels, *changed.values()}


def test_each_table_has_its_own_label():
    results = [result("svd", K_I, 0) for K_I in (4, 8)]
    Path("my study").mkdir()

    def labels(results):
        tables.write_latex(Path("my study/a.tex"), results, ["nmse", "mean_nmse", "nmse"])
        return re.findall(r"\\caption.*\n\\label\{(.*)\}", Path("my study/a.tex").read_text())

    assert labels(results) == ["tab:my-study:nmse", "tab:my-study:mean_nmse"]
    at_two_snrs = results + [replace(each, snr_db=20) for each in results]
    assert labels(at_two_snrs)[:2] == ["tab:my-study:nmse-1", "tab:my-study:nmse-2"]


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
