"""The study's parts, by name. Each is a function of (folder, quick) that yields titled tables."""

from study import dilation, paper, scoreboard, tuning
from study.deep_sea import deep_sea
from study.holding import holding
from study.ingredients import ingredients
from study.linear import linear
from study.noisy import noisy, watch
from study.outside import outside
from study.sepsis import sepsis
from study.stepping import stepping
from study.worst_case import worst_case

# The shortest last, so that the cores finish together.
LONG = sepsis, outside, noisy, linear, holding, ingredients, worst_case
PARTS = paper.PARTS | {part.__name__: part for part in LONG}
PARTS |= scoreboard.PARTS | tuning.PARTS | dilation.PARTS
PARTS |= {part.__name__: part for part in (stepping, watch, deep_sea)}
