# NNAG against the optimizers that people use, on the paper's network. First: nnag data cifar10
task: {kind: cifar10, smoothness: estimate}
budget: {passes: 18}
trials: 16
confirm: 5
search: {pruner: hyperband}
resources: {gpus: auto}
methods:
  nnag+sgd:
  nnag+svrg:
  sgd:
  svrg:
  momentum:
  adam:
