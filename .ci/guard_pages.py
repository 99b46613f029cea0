"""An allocator for NumPy that puts an inaccessible page right before or after every array.

It is installed through NumPy's C interface for memory handlers, so it also serves copies and the
results of arithmetic. It does not cover the stack, or memory that compiled code allocates itself.
The functions are compiled since NumPy may call them while an exception is being raised.

A block is a page that holds the size, a guard page, the pages of the data, and a guard page.
"""

import ctypes
import mmap
import sys
import threading

import numba
import numpy as np
from numpy._core import _multiarray_umath

SIDES = ("before", "after")
PAGE = mmap.PAGESIZE
_SET_HANDLER = 304  # The place of PyDataMem_SetHandler in NumPy's table of functions.
_HANDLER_NAME = b"mem_handler"


def _c_function(library, name, n_arguments):
    return ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * n_arguments)((name, library))


if sys.platform == "win32":
    _libc, _kernel32 = ctypes.CDLL("msvcrt"), ctypes.CDLL("kernel32")
    _virtual_alloc = _c_function(_kernel32, "VirtualAlloc", 4)
    _virtual_protect = _c_function(_kernel32, "VirtualProtect", 4)
    _virtual_free = _c_function(_kernel32, "VirtualFree", 3)
    _COMMIT_AND_RESERVE, _RELEASE, _READ_WRITE, _NO_ACCESS = 0x3000, 0x8000, 4, 1

    @numba.njit
    def _map(size):
        return _virtual_alloc(0, size, _COMMIT_AND_RESERVE, _READ_WRITE)

    @numba.njit
    def _forbid(page, block):
        # The old protection must be written somewhere.
        return np.int32(_virtual_protect(page, PAGE, _NO_ACCESS, block + 8)) != 0

    @numba.njit
    def _unmap(block, size):
        _virtual_free(block, 0, _RELEASE)

else:
    _libc = ctypes.CDLL(None)
    _mmap = _c_function(_libc, "mmap", 6)
    _mprotect = _c_function(_libc, "mprotect", 3)
    _munmap = _c_function(_libc, "munmap", 2)
    _READ_WRITE, _PRIVATE = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS

    @numba.njit
    def _map(size):
        return max(_mmap(0, size, _READ_WRITE, _PRIVATE, -1, 0), 0)

    @numba.njit
    def _forbid(page, block):
        return np.int32(_mprotect(page, PAGE, 0)) == 0

    @numba.njit
    def _unmap(block, size):
        _munmap(block, size)


_memmove, _memset = _c_function(_libc, "memmove", 3), _c_function(_libc, "memset", 3)


@numba.extending.intrinsic
def _pointer(typing_context, address):
    def emit(context, builder, signature, arguments):
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.CPointer(numba.int64)(address), emit


@numba.njit
def _whole_pages(size):
    return -(-size // PAGE) * PAGE


@numba.njit
def _block_of(address):
    return address // PAGE * PAGE - 2 * PAGE


@numba.cfunc("int64(int64, int64)")
def _malloc(context, size):
    size = max(size, 1)
    room = _whole_pages(size)
    block = _map(room + 3 * PAGE)
    first = block + 2 * PAGE
    if not (block and _forbid(first - PAGE, block) and _forbid(first + room, block)):
        return 0
    _pointer(block)[0] = size
    # These bytes are NaN, which shows in a result if memory is used before it is written.
    _memset(first, 0xFF, room)
    return first + room - size if _pointer(context)[0] else first


@numba.cfunc("int64(int64, int64, int64)")
def _calloc(context, count, itemsize):
    address = _malloc(context, count * itemsize)
    return _memset(address, 0, count * itemsize) if address else 0


@numba.cfunc("void(int64, int64, int64)")
def _free(context, address, rough_size):
    if address:
        block = _block_of(address)
        _unmap(block, _whole_pages(_pointer(block)[0]) + 3 * PAGE)


@numba.cfunc("int64(int64, int64, int64)")
def _realloc(context, old, size):
    new = _malloc(context, size)
    if new and old:
        _memmove(new, old, min(size, _pointer(_block_of(old))[0]))
        _free(context, old, 0)
    return new


class _Handler(ctypes.Structure):
    """NumPy's PyDataMem_Handler. Its context is the first argument of each function."""

    _fields_ = (
        ("name", ctypes.c_char * 127),
        ("version", ctypes.c_uint8),
        ("context", ctypes.c_void_p),
        ("functions", ctypes.c_void_p * 4),
    )


def _python_function(name, *types):
    return ctypes.PYFUNCTYPE(*types)((name, ctypes.pythonapi))


_guard_after = ctypes.c_int64()
_functions = _malloc, _calloc, _realloc, _free
_addresses = tuple(function.address for function in _functions)
_handler = _Handler(b"guarded", 1, ctypes.addressof(_guard_after), _addresses)
# Never released, since arrays can outlive this module when Python exits.
_python_function("Py_IncRef", None, ctypes.py_object)(
    (_handler, _functions, _guard_after, _HANDLER_NAME)
)
_capsule = _python_function(
    "PyCapsule_New", ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
)(ctypes.byref(_handler), _HANDLER_NAME, None)
_numpy_functions = _python_function(
    "PyCapsule_GetPointer", ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p
)(_multiarray_umath._ARRAY_API, None)
_set_handler = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(_numpy_functions[_SET_HANDLER])


def _on_thread_start(*event):
    sys.setprofile(None)
    _set_handler(_capsule)


def guard_new_threads(side):
    """Guard the arrays of every thread that starts from now on, the library's own too.

    A later call changes the side for all of them.
    """
    _guard_after.value = side == "after"
    # NumPy keeps a handler for each thread, and this hook runs first in each new one.
    threading.setprofile(_on_thread_start)
