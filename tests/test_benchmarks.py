"""Saving raw results, and resuming the plan."""

import subprocess
import sys

import pytest

from benchmarks import plan
from benchmarks.result_files import ROOT, ResultFile
from benchmarks.tables import cells


def test_each_row_stays_under_the_run_that_made_it(tmp_path):
    first, second = {"commit": "a"}, {"commit": "b"}
    file = ResultFile(tmp_path / "rows.jsonl")
    file.add(first, "int4", 1, {"exact": 1.0})
    file.add(first, "int4", 2, {"exact": 0.5})
    file = ResultFile(file.path)
    file.add(second, "int4", 2, {"exact": 0.75})
    assert ResultFile(file.path).rows == {"int4": {"1": {"exact": 1.0}, "2": {"exact": 0.75}}}
    assert [line.get("run") or line["trial"] for line in ResultFile(file.path).lines] == [first, "1", second, "2"]
    file.add(second, "int4", 1, {"exact": 0.0})
    assert ResultFile(file.path).runs == [second]


@pytest.mark.slow
def test_the_plan_writes_results_and_doesnt_repeat_a_finished_command(tmp_path):
    places = [f"--work={tmp_path / 'work'}", f"--results={tmp_path / 'results'}"]
    command = [sys.executable, "-m", "benchmarks.plan", "estimates", *places]
    outputs = [subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout for _ in range(2)]
    assert outputs[0].startswith("estimates\n")
    assert outputs[1] == ""
    name = "estimates.shapes.jsonl"
    made = ResultFile(tmp_path / "results" / name)
    assert made.rows == ResultFile(plan.RESULTS / name).rows
    assert str(tmp_path) not in made.path.read_text()


@pytest.mark.parametrize(
    ("values", "cell"),
    [([0.02, 0.03], "0.025 (0.020 to 0.030)"), ([0.0996], "0.10"), ([9.97, 1234], "622 (10 to 1,234)"), ([], "")],
)
def test_a_cell_has_the_mean_and_the_range(values, cell):
    assert cells.spread(values) == cell
