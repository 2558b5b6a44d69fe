import numpy as np
import pytest

import distgrid_env as dg
import training
from distgrid_bench import bench
from distgrid_bench.task_scores import stored_runs, task_of, unit_rewards
from distgrid_env.data import TASKS
from distgrid_env.evaluation.bound import paired_interval


@pytest.mark.parametrize("task", TASKS)
def test_the_stored_baseline_is_what_the_task_gives_today(task):
    stored = stored_runs(task).query("method == 'none'").iloc[0]
    assert unit_rewards(dg.evaluate(training.train("none", task), task)) == pytest.approx(stored.unit_rewards, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["Taps123-v0", "Batteries-v0"])
def test_planning_beats_every_stored_controller_that_does_not_plan(task):
    planned = unit_rewards(dg.evaluate(training.train("mpc", task), task))
    rivals = stored_runs(task).query("method not in ['mpc', 'mpc-perfect']")
    assert "mpc-myopic" in set(rivals["method"])
    assert all(paired_interval(planned, rival)[1] > 0 for rival in rivals["unit_rewards"])


def test_the_bench_puts_an_agent_beside_the_stored_scores(tmp_path):
    mine = dg.Agent(lambda observations: np.tile(np.repeat([-0.3, 0.0], 55), (len(observations), 1)), batched=True)
    table = bench("distgrid_env/Street-v0", policies={"mine": mine}, out=tmp_path)
    rows, page = table.query("split == 'test'").set_index("method"), (tmp_path / "report.html").read_text("utf-8")
    assert 'ieee1547</th><td class="text">stored' in page
    assert 'mine</th><td class="text">this run' in page
    assert rows["status"][["none", "mine", "ieee1547"]].tolist() == ["ok", "ok", "stored"]
    assert rows["reward_difference"].to_numpy() == pytest.approx(rows["reward"] - rows["reward"]["none"], abs=1e-3)
    assert rows["reward_difference_low"]["mine"] < rows["reward_difference"]["mine"]


def test_a_changed_task_has_no_reference_scores_and_an_agent_cannot_change_one():
    assert task_of(dg.load_case("street-v0")) == "Street-v0"
    assert task_of(dg.load_case("Street-v0").with_settings(pv={"scale": 0.5})) is None
    with pytest.raises(dg.InputError, match=r"cannot change its observation\.delay_steps"):
        bench("Sensors123-v0", policies={"mine": np.zeros_like}, observation={"delay_steps": 0})
