"""How well searches find each method's best setting, and where their first settings come from."""
