"""Run `krosbl-train` from a checkout. conf/train.yaml lists the settings."""

from krosbl_commands import train

if __name__ == "__main__":
    train()
