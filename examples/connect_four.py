"""A convolutional network of one's own, for PettingZoo's Connect Four.

ray-stackelberg train examples/connect_four.yaml
"""

import torch
from torch import nn


class Lines(nn.Module):
    """Looks at every 4 x 4 patch of the board, and so at every line of four. Built as `Lines(inputs, outputs)`."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.patches = nn.Conv2d(2, 48, 4, padding=1)
        self.head = nn.Sequential(nn.ReLU(), nn.Flatten(), nn.Linear(48 * 5 * 6, 64), nn.ReLU(), nn.Linear(64, outputs))
        torch.nn.init.zeros_(self.head[-1].weight)

    def forward(self, observation):
        board = observation.view(-1, 6, 7, 2).permute(0, 3, 1, 2)
        return self.head(self.patches(board))
