import json

import pytest
from click.testing import CliRunner
from support import FULL

from jaxcopas.cli import main
from jaxcopas.data.bundled import example_path


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_table_shows_both_estimates_and_the_assumptions():
    result = run("fit", example_path("hackshaw1998"))
    row = next(line for line in result.stdout.splitlines() if line.startswith("Effect"))
    assert row.split()[2:] == "0.207 -0.122* to 0.316* 0.217 0.122 to 0.312".split()
    assert "10% chance of publication" in " ".join(result.stdout.split())


def test_json_is_strict_and_shows_what_is_missing():
    record = json.loads(
        run("fit", example_path("bcg"), "--json").stdout, parse_constant=pytest.fail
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
