"""Train Volt/VAR curves for the IEEE 37-node feeder, test them on unseen days, and export them."""

import distgrid_env as dg
import policies
import training

case = dg.load_case("ieee37")

# One curve for each pair of phases. Leave out "groups" for a curve of each inverter's own.
policy = training.train("voltvar", case, options={"groups": "phase"}, seed=0)
policy.save("curves.json")

# The budgets hold on the training days. Pass certify=True to train for a claim about new ones.
print(f"On the test days, with budgets {case.active_budgets}:")
for name, controller in (("ieee1547", training.train("ieee1547", case)), ("voltvar", policy)):
    stats = dg.evaluate(controller, case, split="test")
    print(
        f"{name:9} voltage {stats.voltage_violation:5.1%}, unbalance {stats.unbalance_violation:5.1%}, "
        f"losses {stats.losses_kw:.1f} kW"
    )

for target in ("opendss", "epri"):
    written = policies.export_policy(policy, case, to=target, out=f"curves_{target}")
    print(f"curves_{target}/ has {len(written)} files")
