# Preview this sweep with `nnag check FILE`, and run it with `nnag run FILE`.
# For completion in an editor, run `nnag schema > nnag.schema.json` and put this on the first line:
#   # yaml-language-server: $schema=nnag.schema.json

task:
  kind: logistic        # or least-squares, quadratic, mlp, cnn, cifar10, torch
  # data: train.csv     # CSV, .xlsx, ARFF, LIBSVM, Parquet or .npz; without it, synthetic data
  # label: outcome      # the last column by default
  # positive: sick      # the class that counts as positive
  # missing: drop       # or mean; by default a missing number is an error
  # ignore: [id]
  # standardize: true
  # factory: model:build  # for `kind: torch`: the function in model.py that builds your problem

budget: {passes: 30}    # the same gradient evaluations for every method; or epochs, steps, samples
seeds: 20               # every trial runs on the same ones
trials: 32              # for each method; raise it and run again to extend the sweep
confirm: 20             # rerun each winner on fresh seeds, and test the differences
# repeats: 10           # whole searches for each method, to measure how much of a lead is luck

# training:             # for networks: the same extras for every method
#   {schedule: cosine, warmup: 0.05, weight_decay: 0.01, no_decay: [bias], clip: 1}

search:
  sampler: auto         # or tpe, gp, qmc, random, grid
  # first: {sgd: [{lr: 0.5, decay: 0.6}]}   # settings to try before any other
  # require: theorem    # only settings that Theorem 5.1 speaks of

methods:
  nnag+sgd:
    # A range, in terms of the task's smoothness L. Without `widen` its ends are hard limits.
    c: {low: 0.1/sqrt(L), high: 1/sqrt(L), log: true, widen: true}
    alpha: [0.3, 0.45, 0.6, 0.75, 0.9]      # choices
    batch: 1                                # a fixed value; beta, left out, is searched too
  sgd:                  # left empty: the method's own default space
  # yours:              # any torch optimizer, with its own arguments; or `rule: module:function`
  #   optimizer: torch.optim:RMSprop
  #   lr: {low: 1e-4, high: 0.1, log: true}
