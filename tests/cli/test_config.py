import re
import shlex

import pytest
from processes import ROOT

from cmc_spark import InputError
from cmc_spark.cli.arguments import ALIASES, COMMANDS
from cmc_spark.cli.config import load_config
from cmc_spark.cli.java import check_java
from cmc_spark.cli.main import main
from cmc_spark.cli.redaction import Redactor
from cmc_spark.options.declarations import flag

RUN = ["run", "--input", "in", "--output", "out"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_win_over_the_file(tmp_path, encoding):
    text = 'rank = 4\r\nreg-param = "1"\nuser-col = "é"\ntop-k = 3\n[spark]\nui.enabled = false\n'
    (tmp_path / "job.toml").write_bytes(text.encode(encoding))
    config = load_config(
        [*RUN, "--config", str(tmp_path / "job.toml"), "--rank", "8", "--pairs", "p"]
    )
    assert config.settings == {"rank": 8, "reg_param": 1.0, "user_col": "é"}
    assert (config.job.top_k, config.job.spark_conf) == (None, ("spark.ui.enabled=false",))


@pytest.mark.parametrize("path", sorted(ROOT.glob("conf/*.toml")), ids=lambda path: path.name)
def test_the_example_configs_load(path):
    assert load_config([*RUN, "--config", str(path)]).settings


@pytest.mark.parametrize(
    ("arguments", "config", "message"),
    [
        (RUN, "confidense = 0.9", "Did you mean 'confidence'"),
        (RUN, "rank = 'many'", "--rank must be"),
        (RUN, "rank =", "not valid TOML"),
        ([*RUN, "--confidense", "1"], "", "Did you mean '--confidence'"),
        ([*RUN, "--confidence", "90"], "", "below 1"),
        ([*RUN, "--run-id", "../up"], "", "--run-id"),
        ([*RUN, "--pairs", "p", "--top-k", "3"], "", "not both"),
        (["predict", "--rank", "3"], "", "belongs to run, fit"),
        (["fit"], "", "needs --input and --model"),
    ],
)
def test_bad_usage_exits_2_before_spark_starts(tmp_path, capsys, arguments, config, message):
    (tmp_path / "job.toml").write_text(config)
    assert main([*arguments, "--config", str(tmp_path / "job.toml")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS)
def test_help_is_short_and_help_all_has_every_flag(command, capsys):
    def flags_in(option):
        with pytest.raises(SystemExit):
            main([command, option])
        page = capsys.readouterr().out
        example = shlex.split(re.search("example:\n  cmc-spark (.*)", page)[1])
        assert load_config(example).command == command
        return set(re.findall(r"^  (--[a-z-]+)", page, re.M)) - {"--help-all", "--config"}

    every = {ALIASES.get(name, [flag(name)])[0] for name in COMMANDS[command].options}
    assert len(flags_in("--help")) <= 12 and flags_in("--help-all") == every


def test_missing_and_old_java_are_named(tmp_path, monkeypatch):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    with pytest.raises(InputError, match="Java was not found"):
        check_java()
    (java := tmp_path / "bin" / "java").parent.mkdir()
    java.write_text("#!/bin/sh\necho 'java version \"1.7.0\"' >&2\n")
    java.chmod(0o755)
    with pytest.raises(InputError, match=r"Java 7 .* too old"):
        check_java()


def test_secrets_are_hidden_and_the_rest_is_kept():
    redactor = Redactor()
    redactor.learn_text("s3a://AKIA:hunter/22@bucket/in?sig=abcdef123&day=1")
    redactor.learn_settings({"spark.hadoop.fs.s3a.secret.key": "swordfish", "spark.master": "yarn"})
    assert redactor.value({"paths": ["s3a://AKIA:hunter/22@bucket/in?sig=abcdef123&day=1"]}) == {
        "paths": ["s3a://***@bucket/in?sig=***&day=1"]
    }
    assert redactor.text("yarn refused swordfish, hunter/22") == "yarn refused ***, ***"
