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

# The function that yields each table's rows. The section "methods" has a table of another form.
TABLES = {
    "layers": layers.rows,
    "scaling": scaling.rows,
    "sizes": sizes.rows,
    "links": links.rows,
    "surfaces": surfaces.rows,
    "radios": radios.rows,
    "diagnosis": diagnosis.rows,
    "crowd": links.crowd,
    "site": sizes.largest_site,
    "memory": memory.rows,
    "gpu": gpu.rows,
}
# These run only if `--only` names them. "crowd" (1,000 users) and "site" (128×128 elements) take
# minutes, and "gpu" needs CUDA.
_ON_REQUEST = ("crowd", "site", "gpu")


def main() -> None:
    """Print each section as a Markdown table, followed by the time that it took."""
    sections = ["methods", *TABLES]
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    default_sections = [section for section in sections if section not in _ON_REQUEST]
    parser.add_argument("--only", nargs="+", choices=sections, default=default_sections)
    parser.add_argument("--picture", type=Path, default=Path("runs/benchmarks/tradeoff.png"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", KroSBLWarning)  # Some jobs have too few measurements.
    with threads(1), torch.no_grad():
        for section in options.only:
            started = time.perf_counter()
            if section == "methods":
                tradeoff.draw(options.picture)
                print(f"Picture: {options.picture}")
            else:
                print(f"| {section} | measured | ratio |\n|---|---|---|")
                for description, measured, ratio in TABLES[section]():
                    print(f"| {description} | {measured} | {ratio:.3g} |", flush=True)
            print(f"\n({time.perf_counter() - started:.0f} s)\n")


if __name__ == "__main__":
    main()
