# The settings in the authors' code for Figure 3, with their protocol: validation is the test set.
# They ran 20 seeds. L = 150² is declared, not measured. First: nnag data cifar10
task: {kind: cifar10, smoothness: 150^2, validation: test}
budget: {epochs: 100}
seeds: 1
resources: {gpus: auto}
methods:
  sgd: {lr: 0.01}
  svrg: {lr: 0.01}
  nnag: {c: 0.05, alpha: 0.75, beta: L}
  # Restarting at every step makes this SVRG with the step c·β/√L = 0.03.
  nnag+svrg: {c: 0.001, alpha: 0.75, beta: 30*sqrt(L), restart: 1}
