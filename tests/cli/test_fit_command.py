import json

import pytest
from click.testing import CliRunner
from support import FULL

import jaxcopas as jc
from jaxcopas.cli import main
from jaxcopas.read.bundled import example_path


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_table_shows_both_estimates_and_the_assumptions():
    result = run("fit", example_path("hackshaw1998"), "--calibration", "chi2")
    row = next(line for line in result.stdout.splitlines() if line.startswith("Effect"))
    assert row.split()[2:] == "0.207 -0.122* to 0.316* 0.217 0.122 to 0.312".split()
    assert "chance of publication of at least 10%" in " ".join(result.stdout.split())


def test_json_is_strict_and_shows_what_is_missing():
    record = json.loads(
        run("fit", example_path("bcg"), "--calibration", "chi2", "--json").stdout,
        parse_constant=pytest.fail,
    )
    expected = FULL["bcg"]["joint"]
    assert record["estimates"]["theta"] == pytest.approx(expected["theta"])
    assert record["intervals"]["N"] == pytest.approx(expected["ci95"]["N"])
    assert record["no_selection"] and record["estimates"]["rho"] is None


def test_refusals_go_to_standard_error(tmp_path):
    path = tmp_path / "trials.csv"
    path.write_text("study,yi,sei\nA,1,1\nB,2,0\nC,1,1\n")
    for file, message in ((path, "B"), (tmp_path / "absent.csv", "absent.csv")):
        result = run("fit", file)
        assert (result.exit_code, result.stdout) == (1, "")
        assert message in result.stderr


def test_methods_tests_and_influence():
    path = example_path("egger2001")
    flags = "--bias-test --test theta=0 --replicates 99 --influence --json".split()
    record = json.loads(run("fit", path, *flags).stdout)
    fit = jc.fit(jc.load_example("egger2001"))
    assert record["bias_test"]["p_value"] == fit.bias_test(99).p_value
    assert record["test"]["p_value"] == fit.lr_test(theta=0).p_value
    assert sum(record["studies"]["influence"]) == pytest.approx(1)
    assert "depends on its start" in run("fit", path, "--selection", "em").stdout
    assert "no Wald interval" in run("fit", path, "--wald").stdout
    held = run("fit", path, "--method", "conditional", "--selection", "-0.7,0.05").stdout
    assert "conditional likelihood, curve held at (-0.7, 0.05)" in held
