# Clusters of many rays, often beside a line of sight, and a planar surface.
defaults:
  - clustered
  - _self_

angles: rich
