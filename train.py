"""Run `krosbl-train` from a checkout. conf/train.yaml lists the settings."""

from krosbl_torch.cli import start_train

if __name__ == "__main__":
    start_train()
