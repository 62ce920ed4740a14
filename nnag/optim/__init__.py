"""The rules as torch optimizers, and an SVRG gradient source for any optimizer."""
