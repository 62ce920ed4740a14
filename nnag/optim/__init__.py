"""The rules as torch optimizers, SVRG gradients for any optimizer, and the loop that drives one."""
