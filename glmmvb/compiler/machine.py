"""LLVM itself: from a module's text to machine code for this processor, and from that to an address."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm


@cache
def processor() -> tuple[str, str, str, str]:
    """All that the machine code depends on, beside its source."""
    features = ""
    with suppress(RuntimeError):
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvmlite.__version__


def _target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, cpu, features, _ = processor()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)


def machine_code(text: str) -> bytes:
    """An object file."""
    target = _target()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = processor()[0], str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # The kernels are vectorized by hand, and the loops worth unrolling are unrolled already.
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_interleaving = options.loop_unrolling = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(target.emit_object(module))


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())


def address_of(name: str, code: bytes) -> int:
    """Load an object file, which stays for the life of the process, and find a function in it."""
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return int(_engine().get_function_address(name))
