defaults:
  - hydra_settings
  - data: synthetic
  - _self_
  - evaluate_experiment: null   # experiment=paper on the command line

# Names, checkpoints, patterns such as runs/sweep/*/best.ckpt, module:name,
# or {method: …, label: …, options: {…}, channels: …, own: …}.
methods: [svd, am, sweep, dsbl, omp, unfolded-svd, unfolded, oracle]
options: {}                # for every method that takes them, as in options.layers=30
shared_link: false         # methods that can do so estimate each group of data.users together
snr_db: [5, 10, 15, 20, 25, 30]   # one point for each
vary: {}                   # one key of data or options, as in vary.K_I=[6,10,16]
channels: 50               # at each point
known_noise: true          # tell the methods the noise variance
coherence: 1000            # symbols for which a channel lasts; net_rate loses the pilots' share
precision: double          # or single
device: cpu                # or gpu or cuda:1, which need CUDA; auto takes such a GPU if there is one
seed: 0                    # of the channels, the pilots and the noise

by_layer: true             # also follow the NMSE through the layers, at the middle SNR
# Some of nmse, mean_nmse, pilot_nmse, mean_pilot_nmse, direct_error, rate, net_rate, srr, ser,
# seconds and iterations.
panels: [nmse, mean_nmse]
name: comparison           # begins the name of the default output
output: null               # runs/evaluate/<name>-<digest of the settings> if null
