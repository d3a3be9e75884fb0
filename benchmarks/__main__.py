"""Print the tables of docs/speed.md, and draw its picture."""

import argparse
import time
import warnings
from pathlib import Path

import torch

from benchmarks import (
    diagnosis,
    gpu,
    layers,
    links,
    memory,
    radios,
    scaling,
    sizes,
    surfaces,
    tradeoff,
)
from benchmarks.timing import threads
from krosbl_torch import KroSBLWarning

TABLES = {
    "layers": layers.rows,
    "scaling": scaling.rows,
    "sizes": sizes.rows,
    "links": links.rows,
    "surfaces": surfaces.rows,
    "radios": radios.rows,
    "diagnosis": diagnosis.rows,
    "crowd": links.crowd,
    "memory": memory.rows,
    "gpu": gpu.rows,
}
_ON_REQUEST = ("crowd", "gpu")  # The first takes minutes alone, and the second needs CUDA.


def main() -> None:
    sections = ["methods", *TABLES]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    quick = [section for section in sections if section not in _ON_REQUEST]
    parser.add_argument("--only", nargs="+", choices=sections, default=quick)
    parser.add_argument("--picture", type=Path, default=Path("runs/benchmarks/tradeoff.png"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", KroSBLWarning)  # some workloads have too few pilots
    with threads(1), torch.no_grad():
        for section in options.only:
            started = time.perf_counter()
            if section == "methods":
                tradeoff.draw(options.picture)
                print(f"Picture: {options.picture}")
            else:
                print(f"| {section} | measured | ratio |\n|---|---|---|")
                for work, measured, ratio in TABLES[section]():
                    print(f"| {work} | {measured} | {ratio:.3g} |", flush=True)
            print(f"\n({time.perf_counter() - started:.0f} s)\n")


if __name__ == "__main__":
    main()
