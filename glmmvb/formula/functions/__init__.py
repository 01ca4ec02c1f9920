"""The functions and operators that a formula may use, and their evaluation."""
