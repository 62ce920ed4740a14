"""The built-in methods, by name. A new one needs its file in `builtin/`, and a line here."""

from nnag.methods.builtin import (
    adam,
    averaged_sgd,
    gradient_descent,
    katyusha,
    lbfgs,
    momentum,
    nag,
    nnag,
    nnag_adam,
    per_fe_c,
    rate_matching,
)

METHODS = {
    method.name: method
    for method in (
        *nnag.METHODS,
        *nnag_adam.METHODS,
        *nag.METHODS,
        *gradient_descent.METHODS,
        *averaged_sgd.METHODS,
        *katyusha.METHODS,
        *lbfgs.METHODS,
        *per_fe_c.METHODS,
        *rate_matching.METHODS,
        *momentum.METHODS,
        *adam.METHODS,
    )
}
