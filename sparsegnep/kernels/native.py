"""What kernels can use beyond NumPy: plain pointers, and the BLAS that SciPy ships."""

from functools import cache, partial
from typing import Any


def at(array: Any, offset: Any) -> Any:
    """The array from this offset on. In a kernel it is a pointer: free, and never checked."""
    return array.reshape(-1)[offset:]


def dgemm(arguments: tuple[Any, ...]) -> None:
    """BLAS's routine, for kernels. Letters are uint8, numbers go by value, and matrices by `at`."""
    raise TypeError("only a compiled kernel can call dgemm")


def dtrsm(arguments: tuple[Any, ...]) -> None:
    """BLAS's routine, for kernels. Its arguments are passed like those of `dgemm`."""
    raise TypeError("only a compiled kernel can call dtrsm")


@cache
def teach_numba() -> None:
    """Make these functions known. BLAS is linked by name, since an address could not be cached."""
    from llvmlite import binding
    from numba import extending, types

    extending.type_callable(at)(lambda _: lambda array, offset: types.CPointer(array.dtype))
    extending.lower_builtin(at, types.Any, types.Integer)(_pointer)
    for routine in (dgemm, dtrsm):
        symbol = f"sparsegnep_{routine.__name__}"
        address = extending.get_cython_function_address(
            "scipy.linalg.cython_blas", routine.__name__
        )
        binding.add_symbol(symbol, address)
        extending.type_callable(routine)(lambda _: lambda arguments: types.void)
        extending.lower_builtin(routine, types.BaseTuple)(partial(_fortran_call, symbol))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    from numba import types

    (start, offset), (kind, offset_kind) = arguments, signature.args
    if isinstance(kind, types.Array):
        start = context.make_array(kind)(context, builder, start).data
    return builder.gep(start, [context.cast(builder, offset, offset_kind, types.intp)])


def _fortran_call(symbol: str, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Fortran takes everything by address, and integers with 32 bits."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    addresses = []
    values = cgutils.unpack_tuple(builder, arguments[0])
    for value, kind in zip(values, signature.args[0], strict=True):
        if isinstance(kind, types.Integer) and kind != types.uint8:
            value = context.cast(builder, value, kind, types.intc)
        is_address = isinstance(kind, types.CPointer)
        addresses.append(value if is_address else cgutils.alloca_once_value(builder, value))
    shape = ir.FunctionType(ir.VoidType(), [address.type for address in addresses])
    builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), addresses)
    return context.get_dummy_value()
