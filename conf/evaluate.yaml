defaults:
  - hydra_settings
  - data: synthetic
  - _self_
  - evaluate_experiment: null   # experiment=paper on the command line

# Each method is a name, a checkpoint, a pattern such as runs/sweep/*/best.ckpt, module:name for
# your own code, or {method: …, label: …, options: {…}, channels: …, own: …}. `own` names your own
# rule or network, for a checkpoint that was trained with one.
methods: [svd, am, sweep, dsbl, omp, unfolded-svd, unfolded, oracle]
options: {}                # for every method that takes them, as in options.layers=30
shared_link: false         # true lets methods jointly estimate the data.users users who share the
                           # link from the surface to the base station
snr_db: [5, 10, 15, 20, 25, 30]   # the SNRs at which each method is measured
vary: {}                   # one key of data or options to sweep, as in vary.K_I=[6,10,16]
channels: 50               # the number of channels for each SNR and each varied value
known_noise: true          # tell the methods the noise variance
coherence: 1000            # the symbols for which a channel lasts; net_rate is the rate times the
                           # fraction of them that are not pilots
precision: double          # or single
device: cpu                # or gpu or cuda:1, which need CUDA; auto takes such a GPU if there is one
seed: 0                    # of the channels, the pilots and the noise

by_layer: true             # also measure a network's NMSE after each layer, at the middle SNR
# The quantities to plot: some of nmse (the median), mean_nmse, pilot_nmse and mean_pilot_nmse (of
# the channel under the settings sent), direct_error, rate, net_rate, srr (support recovery rate),
# ser (symbol error rate), seconds and iterations.
panels: [nmse, mean_nmse]
name: comparison           # begins the name of the default output
output: null               # the folder; null gives runs/evaluate/<name>-<hash of the config>
