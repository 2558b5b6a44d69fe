"""Write a controller as a plain function, and judge it on days that it has not seen."""

import gymnasium as gym
import numpy as np

import distgrid_env as dg

case = dg.load_case("ieee13")
env = gym.make("distgrid_env/Feeder-v0", case=case).unwrapped


def support_voltage(observation):
    """Each inverter adds reactive power while its own voltage is low, and lets it fade otherwise."""
    voltage_pu = env.read(observation, "inverter_voltage_pu")
    share = env.read(observation, "inverter_kvar") / case.inverters.kvar_max
    return np.clip(0.5 * share + 20 * np.maximum(0.975 - voltage_pu, 0), -1, 1)


def do_nothing(observation):
    return np.zeros(env.action_space.shape)


for controller, batched in ((do_nothing, False), (support_voltage, True)):
    # batched=True hands the function one observation from each day at once, which is much quicker.
    stats = dg.evaluate(controller, case, split="test", batched=batched)
    print(
        f"{controller.__name__}: the worst node is out of limits {stats.voltage_violation:.1%} of the time "
        f"(at most {stats.voltage_bound:.1%} with 95% confidence; the budget is {case.budgets.voltage:.0%})"
    )

print(stats.nodes.nlargest(3, "violation")[["violation", "min_pu", "longest_minutes"]])
