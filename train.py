"""Run `krosbl-train` from a checkout. conf/train.yaml lists the settings."""

from krosbl_torch.cli.train import main

if __name__ == "__main__":
    main()
