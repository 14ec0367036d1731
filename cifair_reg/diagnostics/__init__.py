"""Findings as data, the catalogue that words them, and their way to the user. This folder imports no torch."""

from ._catalogue import CLAUSES, SECTIONS, BudgetWarning, FairnessWarning, GraphWarning
from ._diagnostic import (
    Diagnostic,
    amount_in_words,
    emit,
    held_back,
    in_prose,
    joined,
    listing,
    notify,
    points,
    recorded,
)
