"""Slow, plain answers to compare glmmvb with. They share none of its numerical code."""
