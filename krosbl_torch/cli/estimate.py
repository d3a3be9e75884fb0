"""Estimate the cascaded channel from a file of pilots, and write it to a file.

Examples:
  krosbl-estimate input=pilots.mat output=channel.mat
  krosbl-estimate input=pilots.npz output=channel.npz irs_shape=[16,16] picture=paths.png
  krosbl-estimate input=lab.h5 output=channel.mat names.Y=rx method=svd options.grid=32
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from krosbl_torch.channel.metrics import decibels
from krosbl_torch.cli.conf import Config
from krosbl_torch.cli.launch import launch
from krosbl_torch.errors import require
from krosbl_torch.estimators.estimate import estimate_channel
from krosbl_torch.estimators.methods import find_method
from krosbl_torch.files import check_output, read_pilots, write_estimate
from krosbl_torch.measurement.arguments import check_pilots
from krosbl_torch.result import ChannelEstimate

_SHAPES = ("irs_shape", "ms_shape", "bs_shape")
_LINK = ("spacing", "direct", "near_field", "shared_link", "theta_as")


def main() -> None:
    launch("estimate", _estimate, __doc__, outputs=("output", "picture"))


def _estimate(config: Config) -> None:
    source, output, picture = (config[key] for key in ("input", "output", "picture"))
    require(source and output, "name both files, as in input=pilots.mat output=channel.mat")
    source, output = str(source), str(output)
    method, options = config["method"], config["options"]
    check_output(output, source, str(method))
    if picture is not None:
        check_output(str(picture), source, suffixes=(".png", ".pdf", ".svg"))
    find_method(method).bind(**options)  # so that a mistake shows before a large file is read

    file = read_pilots(source, config["names"], config["axes"])
    require(picture is None or len(file.Y), "there is no channel to draw")
    shapes = {key: config[key] for key in _SHAPES}
    shapes["irs_shape"] = file.surface(config["irs_shape"])
    link = {key: config[key] for key in _LINK}
    link |= {"combiner": file.combiner, "frequencies": file.frequencies}
    Y, X, Theta, noise_var = file
    estimate = estimate_channel(
        Y, X, Theta, noise_var, method, progress=True, **shapes, **link, **options
    )
    if estimate.paths is not None and estimate.paths.gains.ndim > 2:  # a list for each subcarrier
        estimate = replace(estimate, paths=None)
    write_estimate(output, **_variables(estimate))
    print(_report(estimate, output))

    if picture is not None:
        from krosbl_torch.cli.picture import draw_estimate  # Matplotlib is slow to import

        pilots, *_ = check_pilots(Y, X, Theta, noise_var, list(shapes.values()), **link)
        draw_estimate(Path(str(picture)), estimate, pilots)


def _variables(estimate: ChannelEstimate) -> dict[str, Any]:
    variables = {
        "H": estimate.cascaded,
        "H_direct": estimate.direct,
        "frequencies": estimate.frequencies,
        "noise_var": estimate.noise_var,
        "predicted_nmse": estimate.predicted_nmse,
    }
    if (paths := estimate.paths) is not None:
        names = ("path_count", "path_gains", "path_irs", "path_ms", "path_bs")
        variables |= zip(names, paths, strict=True)
        variables |= {"path_delays": paths.delays, "path_curvatures": paths.curvatures}
    return variables


def _report(estimate: ChannelEstimate, output: str) -> str:
    count = len(estimate.cascaded)
    report = f"Wrote {count} channel{'s' * (count != 1)} to {output}"
    if direct := sum(map(np.any, estimate.direct)):
        report += f", {direct} with a direct path"
    if estimate.predicted_nmse is not None and count:
        levels = decibels(estimate.predicted_nmse.astype(float))
        report += f"; median predicted NMSE {np.median(levels):.1f} dB"
        if count > 1:
            report += f", worst {levels.max():.1f} dB"
    return report
