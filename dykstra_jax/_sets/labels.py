"""Pickles of format version 1 look for `Labels` here."""

from .._space.labels import Labels as Labels
