"""Passing a NamedTuple by reference.

numba passes a tuple member by member, and an array as seven words. A routine that is given a whole site would
take over a hundred arguments, which is slow both to compile and to call.
"""

import zlib
from typing import Any

import numba
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)


def pass_by_reference[Class: type](named_tuple: Class) -> Class:
    """Make kernels take `named_tuple` as one pointer. They can read its members by name, and pass it on."""

    def infer_reference_type(value: Any, _: object) -> _Reference:
        return _Reference(numba.types.NamedTuple([numba.typeof(member) for member in value], named_tuple))

    typeof_impl.register(named_tuple, infer_reference_type)
    return named_tuple


class _Reference(numba.types.Type):  # type: ignore[misc]
    def __init__(self, members: Any) -> None:
        self.members = members
        # The name goes into the kernels' symbols, so it must be distinct for different member types.
        super().__init__(f"&{members.instance_class.__name__}{zlib.crc32(members.name.encode())}")

    @property
    def key(self) -> Any:
        return self.members


class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, reference: _Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.members).get_value_type().as_pointer())


class _Members(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return dict(zip(reference.members.fields, reference.members.types, strict=True)).get(name)


def _load_member(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    index = reference.members.fields.index(name)
    member = builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
    member.set_metadata("invariant.load", builder.module.add_metadata([]))  # so a loop loads it once
    return imputils.impl_ret_borrowed(context, builder, reference.members[index], member)


def _unbox_reference(reference: _Reference, value: Any, call: Any) -> Any:
    """Put the tuple on the stack of the wrapper that Python calls, which outlives the kernel."""
    members = call.unbox(reference.members, value)
    pointer = cgutils.alloca_once_value(call.builder, members.value)

    def release_members() -> None:
        if call.context.enable_nrt:
            call.context.nrt.decref(call.builder, reference.members, call.builder.load(pointer))
        if members.cleanup:
            members.cleanup()

    return NativeValue(pointer, is_error=members.is_error, cleanup=release_members)


register_model(_Reference)(_Pointer)
infer_getattr(_Members)
lower_getattr_generic(_Reference)(_load_member)
unbox(_Reference)(_unbox_reference)
