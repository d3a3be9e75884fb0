# Clusters of rays at any angle, and a planar surface: the model nearest to real links.
defaults:
  - synthetic
  - _self_

angles: clustered
irs_shape: [16, 16]
ms_shape: 4
K_I: 32
K_P: 4
settings: two-bit
pilots: dft
