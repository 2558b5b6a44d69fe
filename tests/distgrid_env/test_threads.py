import importlib
import threading
import time

import gymnasium
import numpy as np
import pytest

import distgrid_env as dg
from distgrid_env import threads
from distgrid_env.envs import outcome
from distgrid_env.evaluation.recorder import Recorder
from distgrid_env.powerflow.adjoint import Adjoint
from distgrid_env.threads import Errands, share_rows, using_threads
from tests.cases import tiny_case


def threads_at_work():
    """Each share sleeps, so that every thread that may take one does."""
    seen, done = set(), []

    def work(first, end):
        seen.add(threading.get_ident())
        done.extend(range(first, end))
        time.sleep(0.01)

    share_rows(work, 403, 8)
    assert sorted(done) == list(range(403))
    return len(seen)


def test_a_block_uses_every_core_unless_something_limits_it(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert threads_at_work() == 1
    with using_threads(None):
        assert threads_at_work() == 3
    with using_threads(2), using_threads(None):
        assert threads_at_work() == 2
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # as in a study's workers
    with using_threads(None):
        assert threads_at_work() == 1


def test_evaluate_takes_a_limit_and_refuses_a_bad_one():
    case, limits = tiny_case(), set()

    def policy(seen):
        limits.add(threads._LIMIT.get())
        return np.zeros((len(seen), 15))

    dg.evaluate(policy, case, batched=True, threads=3)
    assert limits == {3}
    with pytest.raises(dg.InputError, match="threads must be a whole number"):
        dg.evaluate(policy, case, threads=0)


def test_a_containers_quota_limits_the_cores(monkeypatch, tmp_path):
    monkeypatch.setattr(threads, "_CPU_QUOTA", tmp_path / "cpu.max")
    every = threads.usable_cores()
    for text, cores in (("max 100000", every), ("50000 100000", 1)):
        threads._CPU_QUOTA.write_text(text)
        assert threads.usable_cores() == cores


def test_an_error_in_another_thread_reaches_the_caller():
    caller, failed = threading.get_ident(), threading.Event()

    def work(first, end):
        if threading.get_ident() != caller:
            failed.set()
            raise MemoryError
        failed.wait(10)

    with pytest.raises(MemoryError):
        share_rows(work, 64, 8, threads=2)


def test_settled_controls_and_gradients_are_the_same_to_the_last_bit_on_any_number_of_threads(monkeypatch):
    case = tiny_case(devices={"own_controls": True})
    grid, conditions = case.grid, case.conditions("train")[:203]
    monkeypatch.setattr(grid, "least_share", 8)
    scenarios, rows = grid.scenarios(**conditions.tables)

    def results(count):
        with using_threads(count):
            state, flow = case.devices.settle(grid, case.devices.initial_state(rows), scenarios, 0, 60, voltages=True)
            settled, seeds = scenarios._replace(switches=state["tap"].copy()), {"losses_kw": np.ones(rows)}
            gradients, _ = Adjoint(grid).pull_back(settled, flow.voltage_v, seeds, ["setpoint_kvar"])
        return state["tap"], flow.readings, gradients.setpoint_kvar

    one = results(1)
    assert all(np.ptp(table, axis=0).any() for table in one)
    assert all(map(np.array_equal, one, results(3)))


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_errands_run_in_order_and_take_no_thread_beyond_the_limit(limit):
    seen, done = set(), []

    def work(*_):
        seen.add(threading.get_ident())
        time.sleep(0.005)

    with using_threads(limit), Errands() as errands:
        for number in range(6):
            errands.run(lambda number=number: (work(), done.append(number)), here=number == 3)
            if number % 2:
                share_rows(work, 96, 8)
        errands.run(lambda: (work(), done.append(6)))
    assert done == list(range(7))
    assert len(seen) == limit


def test_the_error_of_the_last_errand_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), using_threads(2), Errands() as errands:
        errands.run(lambda: 1 / 0)


@pytest.fixture
def counting_threads(monkeypatch):
    """A small feeder is judged and counted as a large one is. The count lags, so that a missing wait would show."""
    for module in (outcome, importlib.import_module("distgrid_env.evaluation.evaluate")):
        monkeypatch.setattr(module, "READINGS_FOR_A_THREAD", 100)
    seen, add = set(), Recorder.add

    def add_late(self, step):
        seen.add(threading.get_ident())
        time.sleep(0.002 * (threading.current_thread() is not threading.main_thread()))
        add(self, step)

    monkeypatch.setattr(Recorder, "add", add_late)
    return seen


def test_judging_and_counting_on_helpers_change_no_figure(counting_threads):
    case, told = tiny_case(devices={"own_controls": True}), set()

    def evaluated(count):
        return dg.evaluate(
            lambda seen: np.tanh(seen[:, -15:]),
            case,
            batched=True,
            threads=count,
            progress=lambda *_: told.add(threading.get_ident()),
        )

    one = evaluated(1)
    assert counting_threads == {threading.get_ident()}
    three = evaluated(3)
    assert len(counting_threads) > 1
    assert told == {threading.get_ident()}
    assert one.voltage_violation > 0
    assert one.switches > 0
    for table in ("nodes", "days", "times", "inverters"):
        assert getattr(one, table).equals(getattr(three, table))


def test_a_step_is_counted_before_a_wrapper_can_change_its_readings(counting_threads):
    class Flattering(gymnasium.Wrapper):
        def step(self, action):
            *result, info = super().step(action)
            info["voltage_pu"][:] = 1.0
            return *result, info

    case = tiny_case(split={"shares": (0.004, 0.99, 0.006)})
    plain, wrapped = (
        dg.evaluate(lambda seen: np.zeros(15), case, wrappers=wrappers, threads=2) for wrappers in (None, [Flattering])
    )
    assert plain.voltage_violation > 0
    assert wrapped.nodes.equals(plain.nodes)


@pytest.mark.parametrize("weight_rows", [1, 50])
def test_each_share_of_rows_is_scored_with_its_own_prices_and_switches(monkeypatch, weight_rows):
    case, generator = tiny_case(reward={"switching_penalty": 0.1}), np.random.default_rng(0)
    rules, readings = outcome.Rules.of(case), case.solve(case.conditions("train")[:100]).readings
    given = tuple(rules), readings, generator.random((weight_rows, len(rules.terms))), generator.random(50)
    whole = outcome.score(*given)
    monkeypatch.setattr(outcome, "READINGS_FOR_A_THREAD", 300)
    with using_threads(3):
        np.testing.assert_array_equal(outcome.score(*given), whole)
