"""What the three commands share: arguments, configs, help and errors."""

import pkgutil
import re
import shlex
import signal
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml

from krosbl_torch import KroSBLError
from krosbl_torch.cli import start
from krosbl_torch.cli.conf import CONF, groups
from krosbl_torch.cli.launch import for_hydra, job_folder, launch, tensorboard_command
from krosbl_torch.files.scenario import load_scenario
from tests.commands import QUICK, ROOT, refusal, run, spawn, typed

pytestmark = pytest.mark.usefixtures("in_tmp_path")

COMMANDS = ["estimate", "train", "evaluate"]
PATHS = [
    "a,b.mat",
    "[old] a (1).mat",
    "[a]",
    "it's {x}=1.mat",
    "'a' b.mat",
    "~backup.mat",
    "007",
    "true",
    r"C:\Users\me\PROGRA~1\new.mat",
    r"\\server\share\a b.mat",
    "D:\\runs\\",
]


def jobs(command, *arguments, task=lambda config: config, **options):
    """What `task` returns in each job of the command."""
    results = []
    with typed(command, *arguments):
        launch(command, lambda config: results.append(task(config)), "", **options)
    return results


def test_ranks_that_ddp_starts_from_argv_get_the_same_config():
    given = ["experiment=unfolded", "output=a, b", "--config-dir", "."]
    ((config, argv),) = jobs("train", *given, task=lambda config: (config, sys.argv[1:]))
    assert (config["model"]["layers"], config["output"]) == (5, "a, b")
    assert jobs("train", *argv, 'hydra.run.dir="."', "hydra.output_subdir=null") == [config]


def test_paths_stay_text_in_every_key():
    keys = [f"options.{index}.{key}" for index in "abcdefghijk" for key in ("path", "method")]
    given = [f"{key}={PATHS[index // 2]}" for index, key in enumerate(keys)]
    own = dict(zip(["input", "output", "picture", "method"], PATHS[-2:] + PATHS[:2], strict=True))
    (config,) = jobs("estimate", *given, *(f"{key}={path}" for key, path in own.items()))
    assert list(config["options"].values()) == [{"path": path, "method": path} for path in PATHS]
    assert {key: config[key] for key in own} == own


def test_paths_stay_text_in_lists_and_sweeps():
    Path("a,b.mat").touch()
    (config,) = jobs("evaluate", f"methods=[{','.join(PATHS)}]", r"vary.design=[null,\\a\b]")
    assert (config["methods"], config["vary"]) == (PATHS, {"design": [None, r"\\a\b"]})
    swept = jobs("estimate", "-m", f"input={PATHS[0]},{PATHS[-2]}")
    assert [config["input"] for config in swept] == [PATHS[0], PATHS[-2]]


def test_hydras_own_syntax_still_works_and_a_tilde_is_home():
    methods = "methods=['a,b',{method:svd,options:{layers:3}},'~/a.ckpt']"
    (config,) = jobs("evaluate", methods, "name='a b'", "output=~/${seed}", "data.irs_shape=(4, 8)")
    home = Path.home()
    own = {"method": "svd", "options": {"layers": 3}}
    assert config["methods"] == ["a,b", own, str(home / "a.ckpt")]
    assert (config["name"], config["output"]) == ("a b", str(home / "0"))
    assert config["data"]["irs_shape"] == [4, 8]


def test_a_multirun_numbers_only_the_files_that_a_pattern_does_not_set_apart():
    swept = jobs("estimate", "-m", "method=ls,omp,ls", "output=${method}.mat", outputs=["output"])
    assert [config["output"] for config in swept] == ["ls.mat", "omp.mat", "ls-2.mat"]


def test_a_multiruns_folders_say_what_differs_whatever_the_values_hold():
    def folders(*arguments):
        return jobs("train", "-m", *arguments, task=lambda c: job_folder(c["output"], Path()))

    odd = f"data.path=../../a b,{'é' * 300},{'x' * 300}.."
    assert folders(odd, "data.direct_db=-3", "output=all") == [
        Path("all", name) for name in ("0_path-..-..-a-b", "1_path-", f"2_path-{'x' * 38}")
    ]
    first, second = folders("experiment=unfolded,design", "data.direct_db=range(-1,0)", "seed=1")
    assert (first.name, second.name) == tuple(
        f"{name}_direct_db--1" for name in ("0_experiment-unfolded", "1_experiment-design")
    )
    assert first.parents[1] == Path("runs/multirun").resolve()
    assert not any(first.parent.glob("[0-9]"))


@pytest.mark.parametrize("script", ["train.py", "evaluate.py"])
def test_ctrl_c_during_the_imports_prints_nothing(script, tmp_path, monkeypatch):
    Path("torch.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # it may be ignored here
    process = spawn(script, folder=tmp_path)
    signal.signal(signal.SIGINT, earlier)
    assert process.wait(60) == -signal.SIGINT
    assert not Path("log").read_text()


def test_the_installed_commands_start_the_same_way():
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    for name, target in scripts.items():
        entry = pkgutil.resolve_name(target)
        assert (entry.func, entry.args) == (start, (name.removeprefix("krosbl-"),))


def test_a_config_that_lacks_keys_gets_their_defaults():
    Path("old.yaml").write_text("defaults: [hydra_settings, _self_]\nmodel: {layers: 3}\n")
    (config,) = jobs("train", "--config-dir", ".", "--config-name", "old")
    shipped = yaml.safe_load((CONF / "train.yaml").read_text())
    assert (config["model"], config["fit"]) == (shipped["model"] | {"layers": 3}, shipped["fit"])


def test_an_empty_config_is_refused():
    Path("empty.yaml").touch()
    assert "is empty" in refusal("train", "--config-dir", ".", "--config-name", "empty")


def test_a_failed_job_is_one_message_and_stops_no_other(capsys):
    def task(config):
        print(config["method"])
        if config["method"] == "a":
            raise KroSBLError("no good")

    with pytest.raises(SystemExit, match=r"^error: no good$"):
        jobs("estimate", "-m", "method=a,b", task=task)
    assert capsys.readouterr() == ("a\nb\n", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-sc"], "krosbl-evaluate -sc install=bash"),
        (["--resolve"], "--cfg"),
        (["data=file", "names.H_bs=G"], "Did you mean 'data.names'?"),
    ],
)
def test_mistakes_are_named(arguments, message):
    assert message in refusal("evaluate", *arguments)


def test_the_data_section_says_once_what_it_read(capsys):
    np.savez("a.npz", G=np.ones((7, 4)), H_ms=np.ones((3, 7)))
    given = "data=file", "data.path=a.npz", "data.names.H_bs=G", "data.downlink=true"
    jobs("train", *given, task=lambda config: [load_scenario(config["data"]) for _ in range(2)])
    assert capsys.readouterr().out.splitlines() == [
        "Read a.npz: H_bs from G (7×4 as L×B), H_ms (3×7 as n×L)",
        "Sizes: 3 users, K_I=10 settings, B=4 BS antennas, M=1 MS antennas, L=7 elements, "
        "K_P=6 pilots, 1 subcarrier",
    ]


def test_shell_completion(capsys, monkeypatch):
    monkeypatch.setenv("COMP_LINE", "krosbl-estimate pic")
    run("estimate", "-sc", "query=bash")
    assert capsys.readouterr().out.strip() == "picture="


@pytest.mark.parametrize("command", COMMANDS)
def test_help_explains_keys_and_presets_and_its_examples_parse(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(command, "--help")
    text = capsys.readouterr().out
    for line in (CONF / f"{command}.yaml").read_text().split("\n\n", 1)[1].splitlines():
        assert line in text
    for key, folder in groups(command).items():
        assert all(path.stem in text for path in folder.iterdir()), key
    examples = re.findall(rf"(?m)^  krosbl-{command} (.*)", text)
    assert len(examples) == 3
    assert all(for_hydra(shlex.split(example), command) for example in examples)
    assert len(jobs(command, *shlex.split(examples[-1]))) == 1


@pytest.mark.parametrize(
    ("command", "output", "message"),
    [
        ("train", "tr::1", "without ::"),
        ("train", "a\udcff", "UTF-8"),
        ("evaluate", "a\udcff", "UTF-8"),
        *((command, "store://runs/a.mat", "on this computer") for command in COMMANDS),
    ],
)
def test_an_output_that_a_library_would_misread_is_refused(command, output, message):
    assert message in refusal(command, f"output={output}")
    assert not any(Path().iterdir())


@pytest.mark.parametrize("name", ["file:a", "http1"])
def test_a_run_whose_name_begins_like_a_url_stays_in_its_folder(name):
    for key in ("output", "resume"):
        run("train", *QUICK, "fit.steps=1", f"{key}={name}")
    assert list(Path().iterdir()) == [Path(name)]
    assert Path(name, "config.yaml").exists()


@pytest.mark.parametrize(
    ("platform", "folder", "quoted"),
    [
        ("win32", r"C:\runs\0_seed-1", r"C:\runs\0_seed-1"),
        ("win32", r"runs\R&D (it's new)", '"runs\\R&D (it\'s new)"'),
        ("linux", "runs/a $b", "'runs/a $b'"),
    ],
)
def test_the_tensorboard_command_suits_the_shell(monkeypatch, platform, folder, quoted):
    path = Path(folder)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        command = tensorboard_command(path)
    assert command == f"tensorboard --logdir {quoted}"
