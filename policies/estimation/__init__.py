"""An OPF around a state estimate, after Picallo, Anta and De Schutter."""

from policies.estimation.policy import EstimationPolicy

__all__ = ["EstimationPolicy"]
