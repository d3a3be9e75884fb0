"""Estimate the channel through a reconfigurable surface from a file, and write it to a file.

The input holds Y and Theta. Theta lists the surface settings: in each setting, every element
reflects in a known way. Y holds the pilots, or known signals, as they were received under each
setting. The surface is also called the IRS, the sender the MS (mobile station), and the receiver
the BS (base station). The command prints the sizes that it read, so check them first.

Examples:
  krosbl-estimate input=pilots.mat output=channel.mat irs_shape=[16,16] picture=paths.png
  krosbl-estimate input=log.csv output=out.npz y_as=db theta_as=bits setting=load.csv
  krosbl-estimate input=lab.h5 output=channel.mat names.Y=rx method=svd options.grid=32
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from krosbl_torch.cli import estimate_surface as surface
from krosbl_torch.cli.conf import Config
from krosbl_torch.cli.launch import launch
from krosbl_torch.core.errors import require, require_count, require_range
from krosbl_torch.estimation.call import estimate_channel
from krosbl_torch.estimation.methods import find_method
from krosbl_torch.files import PilotFile, atomic_write, check_output, write_estimate
from krosbl_torch.files.blocks import with_zero_blocks
from krosbl_torch.files.read import NO_PHASE, per_setting_variables
from krosbl_torch.files.surface import SURFACE_AXES, input_files, read_link
from krosbl_torch.files.tables import forms
from krosbl_torch.files.text import hexadecimal_words
from krosbl_torch.physics import beamforming, codes
from krosbl_torch.physics.metrics import decibels
from krosbl_torch.physics.wiring import MATRICES
from krosbl_torch.result import ChannelEstimate

# These config keys are passed to `estimate_channel` under the same names.
_LINK = ("spacing", "direct", "near_field", "shared_link", "theta_as", "drift", "y_as")
_SCHEDULE = ("x_as", "combiner_as")
# These attributes of the estimate are written to the output under the same names.
_STORED = ("frequencies", "noise_var", "predicted_nmse", "element_gains")
_DRIFT = ("setting_gains", "setting_delays")
# Each of these keys names a CSV file of settings for the surface. The text describes it to the
# user.
_TO_LOAD = {"setting": "the setting to load", "next_settings": "the settings to send next"}


def main() -> None:
    launch("estimate", _estimate, __doc__, outputs=("output", "picture", *_TO_LOAD))


def _estimate(config: Config) -> None:
    """Read the pilots, estimate the channel, and write the outputs that `config` asks for."""
    # The options and the outputs are checked first, so that no work is lost to a mistake in them.
    source, output, picture = (config[key] for key in ("input", "output", "picture"))
    require(source and output, "name both files, as in input=pilots.mat output=channel.mat")
    source, output = str(source), str(output)
    method, options = config["method"], config["options"]
    names = {key: name for key, name in (config["names"] or {}).items() if key not in SURFACE_AXES}
    sources = surface.sources(config, Path(source))
    bits = config["bits"]
    inputs = input_files(Path(source), names, sources)
    check_output(output, *inputs, str(method))
    if picture is not None:
        check_output(str(picture), *inputs, suffixes=(".png", ".pdf", ".svg"))
    to_load = {key: str(config[key]) for key in _TO_LOAD if config[key] is not None}
    require(len(set(to_load.values())) == len(to_load), "setting and next_settings need two files")
    for path in to_load.values():
        check_output(path, *inputs, *Path(source).glob("*"), suffixes=(".csv",))
    require_count("count", config["count"])
    require(isinstance(config["summary"], bool), "summary must be true or false")
    if bits is not None:
        require_count("bits", bits, 1, beamforming.MOST_BITS)
    find_method(method).bind(**options)  # so that a mistake shows before a large file is read

    code = config["theta_as"]  # what the numbers in Theta stand for, such as "bits" or "degrees"
    per_setting = per_setting_variables(config["x_as"], config["combiner_as"])
    read = read_link(
        Path(source), names, config["axes"], sources, code, config["band"], per_setting
    )
    file = read.pilots
    require(picture is None or len(file.Y), "there is no channel to draw")
    # `link` collects the keywords of `estimate_channel`.
    link = {key: config[key] for key in _LINK + _SCHEDULE} | surface.arguments(config, read)
    link |= {"combiner": file.combiner, "frequencies": file.frequencies}
    link |= {"weights": _weights(file, config["weights"]), "times": _times(file, config)}
    Y, X, Theta, noise_var = file
    Theta = surface.blocks(Theta) if code == MATRICES else Theta
    surface.require_served(config, link, Theta)
    is_sweep = Path(source).is_dir() and file.frequencies is not None
    require(link["y_as"] or Y.imag.any() or not is_sweep, NO_PHASE)
    Y = Y.real if link["y_as"] and not Y.imag.any() else Y  # a complex −∞ dB would turn into NaN
    estimate = estimate_channel(Y, X, Theta, noise_var, method, progress=True, **link, **options)
    # The output holds one list of paths for each channel, so lists for each subcarrier are dropped.
    if estimate.paths is not None and estimate.paths.gains.ndim > 2:
        estimate = replace(estimate, paths=None)

    chosen = {}  # the settings that are recommended, under their keys in `_TO_LOAD`
    if "setting" in to_load or bits is not None:
        chosen["setting"] = estimate.best_setting(_bits(Theta, code, bits))
        if code == MATRICES:
            chosen["setting"] = with_zero_blocks(chosen["setting"], file.Theta.shape[-2])
    if "next_settings" in to_load:
        chosen["next_settings"] = estimate.next_settings(config["count"], _bits(Theta, code, bits))
    stored = _variables(estimate)
    stored.update(times=link["times"], best_setting=chosen.get("setting"))
    stored["mutual_coupling"] = link.get("mutual_coupling")
    if code == MATRICES:
        stored["group_size"] = np.full(len(Y), file.Theta.shape[-2])
    write_estimate(output, **stored, next_settings=chosen.get("next_settings"))
    print(_report(estimate, output))
    if config["summary"]:
        print(estimate.summary())
    for key, path in to_load.items():
        # A diagonal setting takes one row, and a matrix takes L rows of G entries.
        settings = chosen[key] if code == MATRICES else np.moveaxis(chosen[key], 1, -1)
        settings = settings.reshape(-1, settings.shape[-1])
        with atomic_write(path) as temporary:
            temporary.write_text(_as_text(settings, Theta, code, names.get("Theta")), "ascii")
        print(f"Wrote {_TO_LOAD[key]} to {path}, as {code or 'coefficients'}")

    if picture is not None:
        with atomic_write(str(picture)) as temporary:
            estimate.plot().savefig(temporary, dpi=120)


def _weights(file: PilotFile, given: Any) -> np.ndarray | None:
    """Return the product (n, K_I) of the file's weights and those of the key `weights`."""
    if given is None:
        return file.weights
    # `finite` (n, K_I) is true for the settings whose readings are all finite.
    finite = np.isfinite(np.moveaxis(file.Y, -3, 1)).all(tuple(range(2, file.Y.ndim)))
    if given != "finite":
        require(
            isinstance(given, list) and len(given) == finite.shape[1],
            f"weights must be `finite` or a list of {finite.shape[1]} numbers, not {given!r}. "
            "For a variable, a column or a file of weights, use names.weights",
        )
        for weight in given:
            require_range("each weight", weight, 0)
    weights = np.broadcast_to(finite if given == "finite" else given, finite.shape)
    return np.where(weights, weights * (1.0 if file.weights is None else file.weights), 0)


def _times(file: PilotFile, config: Config) -> np.ndarray | None:
    """Return the file's times (n, K_I), but only if the user has asked for them.

    Times make the estimate assume that the user moves, and logs of a static user hold times too.
    """
    wanted = config["times"]
    require(isinstance(wanted, bool | None), f"say times=true, or names.times={wanted}")
    require(file.times is not None or not wanted, "the input has no times as plain numbers")
    if wanted is None and file.times is not None and "times" not in (config["names"] or {}):
        print("The times were not used. If the user moves, say times=true")
        return None
    return None if wanted is False else file.times


def _bits(Theta: np.ndarray, code: str | None, bits: int | None) -> int | None:
    """Return the bits of an element: those that were asked for, or else those of Theta's states."""
    if code not in ("bits", "states"):
        return bits
    most = max(int(np.ptp(Theta.real)).bit_length(), 1)
    require((bits or 0) <= most, f"bits={bits} is more than the {most} that Theta's {code} have")
    return bits or most


def _as_text(settings: np.ndarray, Theta: np.ndarray, code: str | None, name: str | None) -> str:
    """Format reflection coefficients (rows, L) as CSV text, in the encoding of the input's Theta.

    `code` is the key theta_as. `name` is the key names.Theta, which tells whether the input holds
    hexadecimal words. For bits and states, each coefficient becomes the nearest state.
    """
    if code in ("bits", "states"):
        states = np.arange(Theta.real.min(), Theta.real.max() + 1)
        reflections = codes.decode(torch.as_tensor(states), code).numpy()
        rows = states[np.abs(settings[..., None] - reflections).argmin(-1)]
        if hexadecimal := [int(form[3:]) for form, _ in forms(name) if "hex" in form]:
            return hexadecimal_words(rows, *hexadecimal)
    elif code in ("degrees", "radians"):
        degrees = np.angle(settings.astype(complex), deg=True).round(4) % 360
        rows = degrees if code == "degrees" else np.deg2rad(degrees)
    else:
        rows = np.real_if_close(settings.astype(complex).round(6) + 0)  # the sum turns −0 into 0
    return "".join(",".join(f"{value:.9g}" for value in row) + "\n" for row in rows)


def _variables(estimate: ChannelEstimate) -> dict[str, Any]:
    """Return the parts of the estimate under the names that `write_estimate` takes."""
    variables = {name: getattr(estimate, name) for name in _STORED + _DRIFT}
    variables |= {"H": estimate.cascaded, "H_direct": estimate.direct}
    variables["phase_known"] = np.full(len(estimate.cascaded), estimate.phase_known)
    if (paths := estimate.paths) is not None:
        names = ("path_count", "path_gains", "path_irs", "path_ms", "path_bs")
        variables |= zip(names, paths, strict=True)
        variables |= {"path_delays": paths.delays, "path_curvatures": paths.curvatures}
        variables["path_panels"] = paths.panels
    if estimate.links is not None:
        variables["link_bs"], variables["link_ms"] = estimate.links
    if not estimate._wiring.is_diagonal:
        variables["terms_bs"], variables["terms_ms"] = _terms(estimate)
    return variables


def _terms(estimate: ChannelEstimate) -> list[np.ndarray]:
    """Return the T pairs of links whose channels add up to the estimate, as (n, [F], T, B, L) and
    (n, [F], T, L, M). A fit that `auto` has given no weight in any channel is left out."""
    pairs = estimate._summands
    pairs = [pair for pair in pairs if pair.H_bs.any() and pair.H_ms.any()] or pairs[:1]
    return [torch.stack(links, -3).numpy() for links in zip(*pairs, strict=True)]


def _report(estimate: ChannelEstimate, output: str) -> str:
    """Return the message that says what was written, with the predicted NMSE."""
    count = len(estimate.cascaded)
    report = f"Wrote {count} channel{'s' * (count != 1)} to {output}"
    if direct := sum(map(np.any, estimate.direct)):
        report += f", {direct} with a direct path"
    if estimate.predicted_nmse is not None and count:
        levels = decibels(estimate.predicted_nmse.astype(float))
        report += f"; median predicted NMSE {np.median(levels):.1f} dB"
        if count > 1:
            report += f", worst {levels.max():.1f} dB"
    report += "; the common phase is unknown" * (not estimate.phase_known)
    if not estimate._wiring.is_diagonal:
        report += (
            "\nThese settings are not diagonal, so H does not give the channel. Under a matrix Q, "
            "the channel is H_direct plus the sum over t of terms_bs(t) * Q * terms_ms(t)"
        )
    return report
