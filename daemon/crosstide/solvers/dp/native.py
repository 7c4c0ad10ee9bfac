"""The recursion's machine code: compiled by numba once, then loaded without it.

numba's own cache costs most of a second a process, to import numba and all it can compile, and
it does not notice a change in a function's callees. So the object code is kept here instead,
under a hash of its sources, and llvmlite alone loads it.
"""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from crosstide.errors import CrosstideError
from crosstide.solvers.dp import code_cache
from crosstide.solvers.dp.job import Entry

SYMBOL = "crosstide_roll"
MEMORY_DENIED = (
    "the dynamic programme needs executable memory, which this process is denied "
    "(as by systemd's MemoryDenyWriteExecute or by SELinux)"
)

_lock = threading.Lock()
# The code lives only as long as the engine that loaded it.
_engines: list[Any] = []


def compiled_roll() -> Callable[..., int]:
    """Return `entry.roll` as a C function."""
    if not has_executable_memory():
        raise CrosstideError(MEMORY_DENIED)
    with _lock:
        return _load_or_compile()


@cache
def has_executable_memory() -> bool:
    """Return whether this process may run code that it loads into memory.

    LLVM loads the code either way, and calling it is then a segmentation fault.
    """
    try:
        llvm.check_jit_execution()
    except OSError:
        return False
    return True


@cache
def _load_or_compile() -> Callable[..., int]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name = f"recursion-{_fingerprint()}.bin"
    code = code_cache.read(name)
    if code is None:
        from crosstide.solvers.dp import entry

        code = _object_code(entry.roll)
        if code is None:
            return Entry(entry.roll.address)
        code_cache.write(name, code)
    return _load(code)


def _fingerprint() -> str:
    solvers = Path(__file__).parents[1]
    digest = hashlib.sha256(f"{llvmlite.__version__} {llvm.get_process_triple()}".encode())
    for source in sorted([*solvers.glob("*.py"), *solvers.glob("dp/*.py")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _machine() -> Any:
    """Return a target for any processor of this architecture, so that a cache can be copied."""
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(opt=3, jit=True)


def _object_code(function: Any) -> bytes | None:
    """Return a function's object code, or None if it still needs numba's runtime."""
    module, machine = llvm.parse_assembly(function.inspect_llvm()), _machine()
    module.get_function(function.native_name).name = SYMBOL
    # With all else private, the optimiser sees that nothing raises and drops the error handling.
    for value in (*module.functions, *module.global_variables):
        if value.name != SYMBOL and not value.is_declaration:
            value.linkage = "internal"
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    passes.getModulePassManager().run(module, passes)
    values = (*module.functions, *module.global_variables)
    if any(value.is_declaration and not value.name.startswith("llvm.") for value in values):
        return None
    return bytes(machine.emit_object(module))


def _load(code: bytes) -> Callable[..., int]:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return Entry(engine.get_function_address(SYMBOL))
