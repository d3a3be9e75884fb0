defaults:
  - hydra_settings
  - data: synthetic
  - _self_
  - evaluate_experiment: null   # experiment=paper on the command line

# Names, checkpoints, module:function, or {method: …, label: …, options: {…}, channels: …}.
methods: [svd, am, sweep, dsbl, omp, unfolded-svd, unfolded, oracle]
options: {}                # for every method that takes them, as in options.layers=30
snr_db: [5, 10, 15, 20, 25, 30]
vary: {}                   # one key of data or options, as in vary.K_I=[6,10,16]
channels: 50               # at each point
known_noise: true
precision: double          # or single
seed: 0

by_layer: true             # also follow the NMSE through the layers, at the middle SNR
# Some of nmse, mean_nmse, pilot_nmse, mean_pilot_nmse, srr, ser, seconds, iterations.
panels: [nmse, mean_nmse]
name: comparison
output: null               # runs/evaluate/<name>-<digest of the settings> if null
