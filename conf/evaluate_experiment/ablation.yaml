# @package _global_
# Five layers of the fixed-point rule, with one feature added at a time. Run benchmarks/ablation.sh
# first, which trains the checkpoints.
name: ablation
methods:
  - {method: fixed-point, label: classical, options: {grid: 18, layers: 5, cautious: false, init: ones}}
  - {method: fixed-point, label: matched start, options: {grid: 18, layers: 5, cautious: false}}
  - {method: fixed-point, label: rank-one readout, options: {grid: 18, layers: 5, cautious: false, readout: rank-one}}
  - {method: runs/ablation/tied/best.ckpt, label: tied damping}
  - {method: runs/ablation/damping/best.ckpt, label: damping}
  - {method: runs/ablation/noise/best.ckpt, label: noise scale}
  - {method: runs/ablation/adaptive/best.ckpt, label: controller}
  - {method: runs/ablation/adjacent/best.ckpt, label: "noise scale, trained on adjacent"}
  - {method: runs/ablation/adjacent-coupling/best.ckpt, label: "coupling, trained on adjacent"}
  - oracle
vary: {angles: [grid, adjacent]}
snr_db: [5, 15, 30]
channels: 1000
by_layer: false
