"""Train your own Stable-Baselines3 agent, and judge it on unseen days. Needs the extra `rl`."""

from stable_baselines3 import PPO

import distgrid_env as dg
import training

case = dg.load_case("ieee13")


def reward(info):
    """Low unbalance, and a price on any step that breaks a limit. Each entry is an array over the copies."""
    return -info["objective"] / case.objective_scale - info["cost"]


env = training.make_sb3_env(case, num_envs=32, reward=reward)
agent = PPO(
    "MlpPolicy",
    env,
    n_steps=case.days.steps,  # the copies share a clock, so collect whole days
    batch_size=256,
    n_epochs=4,
    learning_rate=1e-3,
    gamma=0.0,  # reactive power has no effect on later steps
    policy_kwargs={"log_std_init": -1.5},
    seed=0,
)
agent.learn(40_000)  # a first taste: the built-in method ppo takes 800,000 steps

for name, policy in {"no control": training.train("none", case), "PPO": agent}.items():
    stats = dg.evaluate(policy, case, split="test", batched=True)
    print(f"{name:>10}: worst node out of limits {stats.voltage_violation:.1%}, objective {stats.objective:.2f}")
