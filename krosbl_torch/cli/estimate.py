"""Estimate the cascaded channel from a file of pilots, and write it to a file.

Examples:
  krosbl-estimate input=pilots.mat output=channel.mat
  krosbl-estimate input=pilots.npz output=channel.npz irs_shape=[16,16] picture=paths.png
  krosbl-estimate input=lab.h5 output=channel.mat names.Y=rx method=svd options.grid=32
"""

from pathlib import Path

import numpy as np

from krosbl_torch.cli.conf import Config
from krosbl_torch.cli.launch import launch
from krosbl_torch.errors import require, require_choice
from krosbl_torch.estimators.estimate import estimate_channel
from krosbl_torch.estimators.methods import find_method
from krosbl_torch.files import check_output, read_pilots, write_estimate

_GEOMETRY = ("irs_shape", "ms_shape", "bs_shape", "spacing")


def main() -> None:
    launch("estimate", _estimate, __doc__, outputs=("output", "picture"))


def _estimate(config: Config) -> None:
    source, output, picture = (config[key] for key in ("input", "output", "picture"))
    require(source and output, "name both files, as in input=pilots.mat output=channel.mat")
    source, output = str(source), str(output)
    check_output(output, source)
    if picture is not None:
        check_output(str(picture), source, suffixes=(".png", ".pdf", ".svg"))
    for name in config["options"]:
        require_choice("option", name, find_method(config["method"]).options)
    geometry = {key: config[key] for key in _GEOMETRY}

    Y, X, Theta, noise_var = read_pilots(source, config["names"])
    estimate = estimate_channel(
        Y, X, Theta, noise_var, config["method"], progress=True, **geometry, **config["options"]
    )
    paths = ("path_count", "path_gains", "path_irs", "path_ms", "path_bs")
    write_estimate(
        output,
        H=estimate.cascaded,
        noise_var=estimate.noise_var,
        predicted_nmse=estimate.predicted_nmse,
        **dict(zip(paths, estimate.paths or (), strict=False)),
    )
    report = f"Wrote {len(Y)} channel{'s' * (len(Y) != 1)} to {output}"
    if estimate.predicted_nmse is not None and len(Y):
        level = 10 * np.log10(max(float(np.median(estimate.predicted_nmse)), 1e-30))
        report += f"; median predicted NMSE {level:.1f} dB"
    print(report)

    if picture is not None:
        from krosbl_torch.evaluation.angular import draw_angular_power  # slow to import

        draw_angular_power(Path(str(picture)), estimate, **geometry)
