"""R's grammar and its algebra of model terms, with lme4's bars."""
