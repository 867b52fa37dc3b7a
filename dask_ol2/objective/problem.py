"""A study, with what is to be minimised on it and how closely."""

from dataclasses import dataclass
from typing import NamedTuple

from dask_ol2.design.study import Study
from dask_ol2.objective.form import PLAIN, Form
from dask_ol2.settings import Control


@dataclass(frozen=True, kw_only=True)
class Problem(Study):
    control: Control
    form: Form = PLAIN


class Workload(NamedTuple):
    """What is known of the fits to come, before the first pass."""

    #: Whether every penalty has l1 weights.
    sparse: bool
    #: For each target and fold, at the most.
    fits: int = 1
    #: Of a ridge, the least l2 weight of any of them. Zero if that is not known yet.
    ridge: float = 0.0
    #: Whether the moments are wanted in one piece.
    keeps_moments: bool = False
    #: Whether it is a search of plain ridges alone.
    is_plain_ridge: bool = False
