"""Train one model in several processes, the ranks, with the results that one would give.

Every rank holds the same weights, optimizer, place in the data and random generators. Each runs
the model on its part of a batch, and the gradients are averaged before the optimizer sees them.
"""
