# Release 0.1.0 took the arg max of the one output here, so its errors are wrong.
task: {kind: torch, factory: "models:column"}
budget: {epochs: 2}
trials: 1
methods:
  sgd: {lr: [0.1, 0.2], batch: 30}
