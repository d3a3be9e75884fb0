"""Print the table of docs/speed.md, and draw its picture."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks import layers, scaling, tradeoff
from benchmarks.timing import Row, threads
from krosbl_torch import KroSBLWarning


def rows() -> Iterator[Row]:
    work = layers.Workload(256)
    yield from layers.unpruned(work)
    for rule in layers.AUTHORS:
        yield from layers.pruned(work, rule)
    yield from layers.fixed_point(work)
    yield from layers.unfolded(work)
    yield from layers.two_cores(layers.Workload(1024))
    yield from layers.training_step(work)
    yield from layers.single_precision(work)
    yield from scaling.growth()
    yield from scaling.auto()
    yield from scaling.memory()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("runs/benchmarks/tradeoff.png"))
    picture = parser.parse_args().picture
    warnings.simplefilter("ignore", KroSBLWarning)  # some workloads have too few pilots
    with threads(1), torch.no_grad():
        print("| work | measured | ratio | target |\n|---|---|---|---|")
        for work, measured, ratio, target in rows():
            digits = 2 if ratio < 20 else 0
            print(f"| {work} | {measured} | {ratio:.{digits}f} | {target} |", flush=True)
        tradeoff.draw(picture)
    print(f"\nPicture: {picture}")


if __name__ == "__main__":
    main()
