"""
Training, with TensorBoard
==========================

Train five layers with Lightning. A layer is one EM iteration of KroSBL, and here it learns its
damping: the length of its step in the prior variances γ. Every training step draws new
Saleh-Valenzuela channels. Afterwards, ``tensorboard --logdir runs`` shows the same curves as below,
and each layer's damping.
"""

import matplotlib.pyplot as plt
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from krosbl_torch.training import ChannelDataModule, UnfoldingModule

# The surface has 18 elements, and the other sizes are the paper's. 32 channels are for validation.
data = ChannelDataModule({"irs_shape": 18}, batch_size=8, held_out=32)
# These are arguments of `KroSBL`. The rule is the M-step, here MacKay's fixed-point update.
model = {"layers": 5, "rule": "fixed-point", "learnable": ["damping"]}
logger = TensorBoardLogger("runs", "example")
trainer = Trainer(
    accelerator="cpu",  # or "cuda"; the default on a Mac is MPS, which has no double precision
    max_steps=40,
    val_check_interval=5,
    check_val_every_n_epoch=None,
    logger=logger,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(UnfoldingModule(model, learning_rate=0.1), data)

# %%
# Validation scores the network and an untrained copy of it, on channels that are not used for
# training. The copy's curves are logged in a folder of their own.

log_folders = {"trained": logger.log_dir, "untrained": f"{logger.log_dir}/untrained"}
for label, folder in log_folders.items():
    events = EventAccumulator(folder).Reload().Scalars("validation/median_nmse_db")
    steps_taken = [event.step + 1 for event in events]  # The log counts steps from 0.
    plt.plot(steps_taken, [event.value for event in events], label=label)
plt.xlabel("training step")
plt.ylabel("median NMSE (dB)")
plt.legend()
plt.show()
