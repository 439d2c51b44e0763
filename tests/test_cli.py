import json
import subprocess
import sys

import pytest

from jaxqd.cli import main


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_from_a_real_process(tmp_path):
    command = [sys.executable, "-m", "jaxqd", "fit", "saxony_boys", "--family", "binomial(12)"]
    run = subprocess.run([*command, "--json"], cwd=tmp_path, capture_output=True, check=True)
    record = strict(run.stdout)
    assert run.stderr == b""
    assert record["status"] == "converged"
    assert record["params"] == {"p": pytest.approx(0.519215045)}
    assert record["stderr"] == {"p": pytest.approx(0.00184442167)}
    assert record["gof"]["pvalue"] < 1e-10


def test_boundary_fit_of_a_file(tmp_path, capsys):
    path = tmp_path / "u.csv"
    path.write_text("count,frequency\n0,5\n1,25\n2,40\n3,25\n4,5\n")
    assert main(["fit", str(path), "--family", "negative_binomial", "--json"]) == 0
    output = capsys.readouterr()
    record = strict(output.out)
    assert (record["status"], record["stderr"]["size"]) == ("boundary", None)
    assert "Poisson limit" in output.err


@pytest.mark.parametrize(
    ("data", "family", "cause"),
    [
        ("absent.csv", "poisson", "neither a file nor"),
        ("horse_kicks", "poison", "no family 'poison'"),
        ("horse_kicks", "binomial", r"binomial(12)"),
        ("horse_kicks", "poisson(2)", "takes no argument"),
        ("horse_kicks", "zeta", "outside the support"),
    ],
)
def test_mistakes_give_one_line(capsys, data, family, cause):
    assert main(["fit", data, "--family", family]) == 2
    output = capsys.readouterr()
    assert output.out == ""
    assert cause in output.err
    assert output.err.count("\n") == 1
