"""The batched power flow, with the inverters inside it."""
