# Release 0.1.0 took the loss for the error here.
task: {kind: torch, factory: "models:binary"}
budget: {epochs: 2}
trials: 1
methods:
  sgd: {lr: [0.1, 0.2], batch: 30}
