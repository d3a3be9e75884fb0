"""Run `krosbl-evaluate` from a checkout. conf/evaluate.yaml lists the settings."""

from krosbl_torch.cli import start_evaluate

if __name__ == "__main__":
    start_evaluate()
