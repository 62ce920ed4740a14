"""The networks for CIFAR-10, and their augmentation."""

import itertools

import torch
from torch import nn

from nnag.networks import cifar10


def test_the_cifar10_network_is_the_papers():
    model, images = cifar10.network(), torch.randint(256, (3, 32, 32, 3), dtype=torch.uint8)
    first, second, *linear = (layer for layer in model if list(layer.parameters()))
    x = (images.permute(0, 3, 1, 2) / 255 - 0.5) / 0.5
    for convolution in (first, second):
        x = nn.functional.max_pool2d(convolution(x).relu(), 2)
    torch.testing.assert_close(
        model(images), linear[2](linear[1](linear[0](x.flatten(1)).relu()).relu())
    )
    assert sum(each.numel() for each in model.parameters()) == 62_006


def test_each_image_gets_its_own_flip_and_shift_of_up_to_four_pixels():
    torch.manual_seed(0)
    image = torch.randint(256, (32, 32, 3), dtype=torch.uint8)
    padded = nn.functional.pad(image.permute(2, 0, 1), [4] * 4, "reflect").permute(1, 2, 0)
    crops = [padded[y : y + 32, x : x + 32] for y, x in itertools.product(range(9), repeat=2)]
    possible = {each.numpy().tobytes() for crop in crops for each in (crop, crop.flip(1))}
    augmented = cifar10.flipped_and_shifted(image.expand(2000, -1, -1, -1))
    assert {each.numpy().tobytes() for each in augmented} == possible


def test_augmentation_is_for_training_alone_and_stays_on_the_device():
    images = torch.randint(256, (8, 32, 32, 3), dtype=torch.uint8)
    plain, augmented = cifar10.network(), cifar10.network(augment=True)
    augmented.load_state_dict(plain.state_dict())
    assert not torch.equal(augmented(images), plain(images))
    assert torch.equal(augmented.eval()(images), plain(images))
    assert cifar10.flipped_and_shifted(images.to("meta")).shape == images.shape


def test_resnet18_keeps_the_whole_image_for_its_first_stage():
    with torch.device("meta"):
        model, shapes = cifar10.resnet18(augment=True), []
        model[1].layer1.register_forward_hook(lambda layer, inputs, out: shapes.append(out.shape))
        shapes.append(model(torch.zeros(2, 32, 32, 3, dtype=torch.uint8)).shape)
    assert shapes == [(2, 64, 32, 32), (2, 10)]
    assert sum(each.numel() for each in model.parameters()) == 11_173_962
