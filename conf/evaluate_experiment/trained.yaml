# @package _global_
# A run of `train.py output=runs/mine` against 150 classical layers of its rule.
name: trained
methods:
  - {method: runs/mine/best.ckpt, label: trained}
  - svd
  - {method: svd, label: "svd, matched start", options: {init: matched}}
  - {method: svd, label: "svd, unpruned", options: {prune_absolute: 0, prune_relative: 0, tol: 0}}
  - method: svd
    label: svd, matched start, unpruned
    options: {init: matched, prune_absolute: 0, prune_relative: 0, tol: 0}
snr_db: [5, 15, 30]
channels: 500
by_layer: false
