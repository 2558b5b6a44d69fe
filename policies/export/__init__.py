"""Write a policy's settings in the formats of other tools."""

from policies.export.folder import export_policy

__all__ = ["export_policy"]
