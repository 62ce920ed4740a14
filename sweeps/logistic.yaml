# Does NNAG beat tuned baselines? The paper's logistic task at full size, at equal cost.
task: {kind: logistic}
budget: {passes: 100}
seeds: 20
trials: 32
repeats: 10
confirm: 100
resources: {gpus: auto}
methods:
  nnag+sgd:
  sgd:
  averaged-sgd:
  reshuffled-nnag+sgd: {method: nnag+sgd, sampling: reshuffle}
  reshuffled-sgd: {method: sgd, sampling: reshuffle}
  reshuffled-averaged-sgd: {method: averaged-sgd, sampling: reshuffle}
  nnag+svrg:
  svrg:
  restarting-svrg:
  saga:
  katyusha:
  lbfgs:
