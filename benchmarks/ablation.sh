#!/usr/bin/env bash
# Train the variants that `evaluate.py experiment=ablation` compares, into runs/ablation.
set -euo pipefail

train() {
  local name=$1
  shift
  [ -e "runs/ablation/$name" ] ||
    python train.py experiment=unfolded fit.steps=400 "output=runs/ablation/$name" "$@"
}

train tied 'model.learnable=[damping]' model.tied=true
train damping 'model.learnable=[damping]'
train noise 'model.learnable=[damping,noise]'
train adaptive
train adjacent data.angles=adjacent 'model.learnable=[damping,noise]'
train adjacent-coupling data.angles=adjacent 'model.learnable=[damping,noise,coupling]'
