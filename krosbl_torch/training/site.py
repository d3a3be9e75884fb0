"""Learning a site from a file of measurements, with its progress in TensorBoard.

A *site* is what stays the same between the users of one installation, such as the link from the
surface to the station and the elements' complex gains. `fit_site` learns it from measurements
alone, and this module runs it from a config.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from krosbl_torch.core.batch import as_tensor
from krosbl_torch.core.errors import require, require_choice
from krosbl_torch.estimation.sites.fit import fit_site
from krosbl_torch.files import atomic_write, read_pilots
from krosbl_torch.plots import gains_figure
from krosbl_torch.training.accelerator import check_accelerator

SITE, PICTURE = "site.ckpt", "element_gains.png"

# These are the keys of the `data` section, which conf/data/pilots.yaml explains. `_FILE_KEYS` say
# how to read the file, and `_LINK_KEYS` are passed to `fit_site`.
_FILE_KEYS = ("path", "names", "axes")
_ARRAY_KEYS = ("irs_shape", "ms_shape", "bs_shape", "spacing")
_LINK_KEYS = (*_ARRAY_KEYS, "direct", "near_field", "theta_as", "drift")


def learn_site(data: Mapping[str, Any], folder: Path, accelerator: str = "cpu") -> dict[str, float]:
    """Fit a site to the file that the `data` section names, and save the site in `folder`.

    The fit is iterative, and holds out a part of the received signal. The residual is the fraction
    of that part's energy that the site does not predict, noise included, averaged over the users.
    Return the residual in dB after the first and after the last round of the fit. A picture of the
    elements' gains is saved too.
    """
    require(data.get("path"), "a site is learned from pilots: add experiment=site data.path=FILE")
    device = check_accelerator(accelerator)
    for key in data:
        require_choice("data key of a site", key, (*_FILE_KEYS, *_LINK_KEYS))
    file = read_pilots(str(data["path"]), data.get("names"), data.get("axes"), section="data.")
    link_options = {key: data[key] for key in _LINK_KEYS if data.get(key) is not None}
    # The surface's shape comes from the file if Theta is stored as 2-D patterns, else from the key.
    irs_shape = file.surface(data.get("irs_shape"))
    link_options["irs_shape"] = irs_shape
    # The file may also hold the station's combining matrix, the subcarriers' frequencies, and a
    # weight for each setting (its inverse relative noise power). Each is None if it is absent.
    link_options |= {
        "combiner": file.combiner,
        "frequencies": file.frequencies,
        "weights": file.weights,
    }
    residuals: list[float] = []

    with SummaryWriter(str(folder)) as board:

        def log(round_: int, residual_db: float, gains: Tensor) -> None:
            """Record one round's residual. The elements' current `gains` (L,) are not used."""
            residuals.append(float(residual_db))
            board.add_scalar("site/held_out_residual_db", residual_db, round_)

        Y, X, Theta, noise_var = file  # Unpacking leaves out the file's optional arrays.
        Y_on_device = as_tensor("Y", Y, device)  # The fit runs on the device of Y.
        site = fit_site(Y_on_device, X, Theta, noise_var, on_round=log, **link_options)
        site.save(folder / SITE)
        figure = gains_figure(site.element_gains.numpy(force=True), irs_shape)
        board.add_figure("site/element_gains", figure, len(residuals), close=False)
    with atomic_write(folder / PICTURE) as temporary:
        figure.savefig(temporary, dpi=120)
    return {"residual_db": residuals[-1], "start_residual_db": residuals[0]}
