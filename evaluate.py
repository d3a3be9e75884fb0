"""Run `krosbl-evaluate` from a checkout. conf/evaluate.yaml lists the settings."""

from krosbl_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
