# The three NNAG methods against SGD and SVRG on the paper's logistic data, in under a minute.
task: {kind: logistic}
budget: {passes: 30}
seeds: 20
trials: 24
confirm: 20
resources: {gpus: auto}
methods:
  nnag: {noise: 1}
  nnag+sgd:
  nnag+svrg:
  sgd:
  svrg:
