"""How much memory the machine is taken to have."""

import os
import sys

import psutil

from glmmvb.streaming import budget


def test_the_system_is_asked_where_there_are_no_posix_calls(monkeypatch, tmp_path):
    monkeypatch.setattr(budget, "_CGROUPS", tmp_path)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    assert budget.available_memory() == psutil.virtual_memory().total
