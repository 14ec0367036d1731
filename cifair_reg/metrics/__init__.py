"""The measures as torchmetrics metrics. They stand apart because importing torchmetrics loads scipy and more."""

from ._split import InterventionalDecisionGap, InterventionalUnfairness, SplitScores
