import csv
import json

import pytest
from click.testing import CliRunner

from sncpeer.cli import simulate_code
from sncpeer.errors import DiskError, UsageError
from sncpeer.sim.model import Estimate
from sncpeer.sim.paper import Point, best_reduction


def run(command, *arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_reduction_is_against_chunked_codes_of_equal_k_and_complexity():
    def point(k, family, complexity, overhead):
        return Point(k, family, "", "backsub", Estimate(overhead, 0, complexity, 0))

    points = [point(8, "chunked", 1, 0.6), point(8, "chunked", 4, 0.2), point(9, "chunked", 2, 9)]
    points += [point(8, "mixed", 2, 0.1), point(8, "diagonal", 4, 0.09)]
    assert best_reduction(points, "backsub") == (pytest.approx(0.75), points[3])


def test_simulate_code():
    result = json.loads(run(simulate_code.code, "dense:k=50", "--trials", 3, "--json"))
    assert (result["overhead"], result["complexity"], result["complexity_bound"]) == (0, 50, 50)
    text = run(simulate_code.code, "diagonal:k=64,d=8,L=12", "--decoder", "inactivation")
    assert "theta=3" in text and "operations per symbol" in text
    with pytest.raises(UsageError, match="do not cover"):
        run(simulate_code.code, "diagonal:k=64,d=8,L=7")


def test_simulate_paper_writes_three_figures_and_their_data(tmp_path):
    pytest.importorskip("matplotlib")
    out = tmp_path / "new" / "folder"
    assert "up to 70%" in run(simulate_code.paper, "--out", out, "--trials", 2)
    for name in "2x2", "k1000", "k4096":
        assert (out / f"paper-{name}.png").read_bytes().startswith(b"\x89PNG")
        rows = list(csv.DictReader((out / f"paper-{name}.csv").read_text().splitlines()))
        assert {row["decoder"] for row in rows} == {"backsub", "inactivation"}
    with pytest.raises(DiskError, match="another --out"):
        run(simulate_code.paper, "--out", out / "paper-2x2.csv")
