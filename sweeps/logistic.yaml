# Does NNAG beat tuned baselines? The paper's logistic task at full size, at equal cost.
task: {kind: logistic}
budget: {passes: 100}
seeds: 100
trials: 64
confirm: 100
resources: {gpus: auto}
methods:
  nnag+sgd:
  nnag+svrg:
  sgd:
  svrg:
