import dataclasses

import numpy as np
import pytest

import distgrid_env as dg
import training
from distgrid_bench import trial
from tests.cases import tiny_case
from training.last_count import LastCount

QUICK = {"steps": 144, "batch_size": 96}


@pytest.mark.parametrize(
    ("method", "options", "tables", "status"),
    [
        ("voltvar", QUICK, {}, "ok"),
        ("voltvar", QUICK, {"limits": {"voltage_min_pu": 0.999, "voltage_max_pu": 1.001}}, "infeasible"),
        ("ccopf-quantile", {"samples": 300}, {}, "ok"),
    ],
)
def test_a_trial_does_not_play_the_training_days_again_and_has_the_same_figures(
    monkeypatch, method, options, tables, status
):
    case, played = tiny_case(**tables), []

    def noted(policy, case, *, split, **others):
        played.append(split)
        return dg.evaluate(policy, case, split=split, **others)

    monkeypatch.setattr(trial, "evaluate", noted)
    result = trial.run_method(method, case, options=options, splits=["train", "test"])
    assert (result.status, played) == (status, ["test"])
    kept, fresh = result.statistics["train"], dg.evaluate(result.policy, case, split="train")
    np.testing.assert_equal(kept.summary(), fresh.summary())
    assert kept.nodes.equals(fresh.nodes)
    assert kept.case is case
    days = case.days_of("train")[:2]
    np.testing.assert_array_equal(kept.replay(days), fresh.replay(days))


def test_a_count_stands_for_nothing_but_that_policy_on_those_days_with_that_noise():
    case, counted = tiny_case(), LastCount()
    with counted.listening():
        policy = training.train("voltvar", case, options=QUICK)
    training.train("voltvar", case, options=QUICK, seed=1)  # no longer heard
    assert counted.of(policy, case, "train", 0) is not None
    assert counted.of(policy, case, "test", 0) is None
    assert counted.of(policy, case, "train", 1) is None
    assert counted.of(training.train("ieee1547", case), case, "train", 0) is None
    others = (
        case.aiming_at({"voltage": 0.02}),
        dataclasses.replace(case, splits={"train": case.days_of("train")[1:]}),
        dataclasses.replace(case, kept_aside=dataclasses.replace(case.set_aside, nodes=("611.3",))),
    )
    assert [counted.of(policy, other, "train", 0) for other in others] == [None] * 3
    policy.reference_pu = policy.reference_pu + 0.001
    assert counted.of(policy, case, "train", 0) is None
