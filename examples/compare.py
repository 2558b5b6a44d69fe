"""Put a controller of your own beside the baselines, in one table and one report."""

import gymnasium as gym
import numpy as np

import distgrid_env as dg
from distgrid_bench import bench

case = dg.load_case("ieee13")
env = gym.make("distgrid_env/Feeder-v0", case=case).unwrapped


class Integrator:
    """Each inverter moves its reactive power a little at every step, towards holding its own voltage at 1 pu."""

    batched = True  # it takes one observation from each day at once, which is much quicker

    def reset(self):
        self.action = 0.0

    def __call__(self, observations):
        error_pu = 1 - env.read(observations, "inverter_voltage_pu")
        self.action = np.clip(0.5 * self.action + 8 * error_pu, -1, 1)
        return self.action


table = bench(
    case,
    methods=["none", "power-factor", "ieee1547"],
    policies={"integrator": Integrator()},
    options={"power-factor": {"power_factor": 0.98}},
    out="results/compare",
)

columns = ["method", "verdict", "voltage_violation", "voltage_bound", "objective", "objective_difference"]
print(table.loc[table["split"] == "test", columns].round(4).to_string(index=False))
print("The report is in results/compare/report.html")
