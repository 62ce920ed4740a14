# Release 0.1.0 ignored the sampler, so it trained on the validation set.
task: {kind: torch, factory: "models:sampled"}
budget: {epochs: 1}
trials: 1
methods:
  sgd: {lr: [0.1, 0.2], batch: 30}
