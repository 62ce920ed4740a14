# Release 0.1.0 drew the noise once.
task: {kind: torch, factory: "models:augmented"}
budget: {epochs: 2}
trials: 1
methods:
  sgd: {lr: [0.1, 0.2], batch: 30}
