"""The formula layer's entry points."""

from glmmvb.formula.arrays import Cluster, Design, NewDesign, Term
from glmmvb.formula.editing import linear_combination, parse_re_form, update_formula
from glmmvb.formula.learn import learn_recipe, make_design
from glmmvb.formula.model import Formula, parse
from glmmvb.formula.recipe import Predictor, RandomTerm, Recipe

__all__ = [
    "Cluster",
    "Design",
    "Formula",
    "NewDesign",
    "Predictor",
    "RandomTerm",
    "Recipe",
    "Term",
    "learn_recipe",
    "linear_combination",
    "make_design",
    "parse",
    "parse_re_form",
    "update_formula",
]
