"""Count violations and bound their risk."""
