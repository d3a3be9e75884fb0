# @package _global_
# The networks of `train.py experiment=cnn output=runs/cnn` and of `experiment=cnn-rival`, each
# beside its untrained version.
defaults:
  - override /data: rich

name: cnn
data: {irs_shape: [8, 8], bs_shape: 8, ms_shape: 2, K_P: 2, K_I: 64, settings: dft}
methods:
  - {method: runs/cnn/best.ckpt, label: cnn}
  - {method: "krosbl_torch.models.cnn:ConvNetwork", label: linear}
  - {method: runs/cnn-rival/best.ckpt, label: trained spectra}
  - spectra
snr_db: [0, 10, 20]
channels: 64
precision: single
by_layer: false
