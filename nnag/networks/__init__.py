"""Tasks that train a torch model: the interface, the training loop and CIFAR-10."""
