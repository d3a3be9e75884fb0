"""Run `krosbl-evaluate` from a checkout. conf/evaluate.yaml lists the settings."""

from krosbl_commands import evaluate

if __name__ == "__main__":
    evaluate()
