"""Use the feeder as a PyTorch layer: shift each inverter's curve to flatten the voltages, at a price on vars."""

import torch

import distgrid_env as dg
import training
from policies.curves import CurvePolicy

torch.set_num_threads(1)  # the tensors are small
case = dg.load_case("ieee13")
layer = training.FeederLayer(case)
kva = torch.tensor(case.inverters.kva)

reference_pu = torch.ones(len(kva), dtype=torch.float64, requires_grad=True)
shape = torch.tensor([0.01, 0.08, 0.44], dtype=torch.float64).expand(len(kva), 3)  # deadband, saturation, height
optimiser = torch.optim.Adam([reference_pu], lr=0.002)

for step in range(101):
    curves = torch.column_stack([reference_pu, shape])
    flow = layer(case.conditions("train", samples=256, seed=step), curves=curves)
    solved = flow.converged  # a row without a solution is NaN
    deviation_pct = 100 * (flow.voltage_pu[solved] - 1)
    loss = deviation_pct.square().mean() + 2 * (flow.inverter_kvar[solved] / kva).square().mean()

    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    with torch.no_grad():
        reference_pu.clamp_(0.95, 1.05)  # the standard's range
    if step % 25 == 0:
        print(f"step {step:3}: loss {loss.item():.3f}")

policy = CurvePolicy.of(case, torch.column_stack([reference_pu, shape]).detach().numpy())
print(f"worst node's rate on test days: {dg.evaluate(policy, case).voltage_violation:.1%}")
