"""docs/reference.md covers the public names, and each has a docstring to build it from."""

import importlib
import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[1] / "docs/reference.md").read_text("utf-8")
MODULES = ["krosbl_torch", *(f"krosbl_torch.{m}" for m in ("training", "evaluation", "files"))]


@pytest.mark.parametrize("name", MODULES)
def test_the_page_lists_what_each_module_exports(name):
    rows = re.findall(rf"^\| `{re.escape(name)}` \|(.*?)\|", PAGE, re.MULTILINE)
    listed = re.findall(r"`(\w+)`", "".join(rows))
    assert sorted(listed) == sorted(importlib.import_module(name).__all__)
    assert f".. automodule:: {name}\n" in PAGE


@pytest.mark.parametrize("name", MODULES)
def test_every_public_name_has_a_docstring(name):
    module = importlib.import_module(name)
    for public in module.__all__:
        value = getattr(module, public)
        assert value.__doc__, public
        assert not value.__doc__.startswith(f"{public}("), f"{public} has only a generated one"
