# NNAG against the optimizers that people use, on the paper's network. First: nnag data cifar10
# On a network, the paper's plain NNAG is nnag+sgd: both take minibatch gradients.
task: {kind: cifar10, smoothness: estimate}
budget: {passes: 12}
trials: 12
confirm: 5
resources: {gpus: auto}
methods:
  nnag+sgd:
  nnag+svrg:
  nnag+adam:
  sgd:
  svrg:
  momentum: {schedule: cosine, warmup: 0.05}
  adamw:
