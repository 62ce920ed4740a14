# NNAG against the optimizers that people use, on the paper's network. First: nnag data cifar10
# On a network, the paper's plain NNAG is nnag+sgd: both take minibatch gradients.
task: {kind: cifar10, smoothness: estimate}
budget: {passes: 12}
trials: 24
confirm: 5
training:
  schedule: cosine
  warmup: 0.05
  weight_decay: {low: 1e-5, high: 1, log: true, widen: true}
resources: {gpus: auto}
methods:
  nnag+sgd:
  nnag+svrg:    # its default space searches `restart` too
  nnag+adam:
  sgd:
  svrg:
  momentum:
  adamw:
