# Does NNAG beat tuned baselines? The paper's logistic task at full size, at equal cost.
task: {kind: logistic}
budget: {passes: 100}
seeds: 20
trials: 32
repeats: 10
confirm: 100
search: {sampler: gp}
resources: {gpus: auto}
methods:
  nnag+sgd:
  sgd:
  averaged-sgd:
  reshuffled-nnag+sgd: {method: nnag+sgd, sampling: reshuffle}
  reshuffled-sgd: {method: sgd, sampling: reshuffle}
  nnag+svrg:
  svrg:
  saga:
  katyusha:
  lbfgs:
