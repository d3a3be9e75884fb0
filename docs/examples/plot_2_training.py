"""
Training, with TensorBoard
==========================

Train the damping of five layers with Lightning. Every step draws new Saleh-Valenzuela channels.
Afterwards, ``tensorboard --logdir runs`` shows the same curves as below, and each layer's damping.
"""

import matplotlib.pyplot as plt
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from krosbl_torch.training import ChannelDataModule, UnfoldingModule

data = ChannelDataModule({"irs_shape": 18}, batch_size=8, held_out=32)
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
# Validation scores the network beside its untrained twin, on channels that training never sees.

for label, run in {"trained": logger.log_dir, "untrained": f"{logger.log_dir}/untrained"}.items():
    events = EventAccumulator(run).Reload().Scalars("validation/median_nmse_db")
    plt.plot([event.step + 1 for event in events], [event.value for event in events], label=label)
plt.xlabel("training step")
plt.ylabel("median NMSE (dB)")
plt.legend()
plt.show()
