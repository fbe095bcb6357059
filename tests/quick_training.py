"""A training of a few steps, for the tests of what training does."""

from functools import partial

import own_receivers
import pytest
import torch
from conftest import TINY_TRAINING
from lightning.pytorch import Callback

from turbomp_nn import Scenario, train

TINY = Scenario(K=60, M=2, T=2, N=24)
KEYS = [*TINY_TRAINING, "validation_frames=4", "save_every=50"]
SCALED = "receiver={_target_:own_receivers.Scaled}"
quick = partial(train, scenario=TINY, frames=24, layers=3, validation_frames=4, progress=False)


def scaled(**arguments):
    torch.manual_seed(0)
    return own_receivers.Scaled(**arguments)


@pytest.fixture(autouse=True, scope="module")
def no_pictures():
    """Drawing them would take most of the time. A test module imports this fixture to use it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("turbomp_nn.training.module.UnfoldedTraining.draw", lambda *_: None)
        yield


class Interrupt(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise KeyboardInterrupt
