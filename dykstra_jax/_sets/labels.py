"""Pickles of format version 1 look for `Labels` here."""

from .._space.matching import Labels as Labels
