"""One agent for each inverter or group, on local measurements, in PettingZoo's parallel API. Needs the extra `rl`."""

import numpy as np

import distgrid_env as dg

groups = {"plant": ["675.1", "675.2", "675.3"]}  # every other inverter is an agent by itself
env = dg.parallel_env("ieee13", groups=groups, split="test")
print(f"{len(env.possible_agents)} agents. The agent at 611.3 sees {', '.join(env.observation_names['611.3'])}")


def idle(agent, observation):
    return np.zeros(env.action_space(agent).shape)


def droop(agent, observation):
    """Inject when the voltage is low. A voltage entry is (pu - 1) / 0.05, and an action a share of the kvar limit."""
    voltages = [name.startswith("inverter_voltage_pu") for name in env.observation_names[agent]]
    return np.clip(-0.5 * observation[voltages], -1, 1)


for act in (idle, droop):
    rewards, costs = [], []
    for day in range(10):
        observations, _ = env.reset(options={"day": day})
        while env.agents:
            actions = {agent: act(agent, observations[agent]) for agent in env.agents}
            observations, reward, _, _, info = env.step(actions)
            rewards.append(reward["plant"])  # all agents share one reward and one cost
            costs.append(info["plant"]["cost"])
    print(f"{act.__name__:>5}: mean reward {np.mean(rewards):.2f}, steps with a violation {np.mean(costs):.1%}")
